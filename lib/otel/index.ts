export { recordMetrics } from './record-metrics';
