export { describeProtection } from './describe-protection';
