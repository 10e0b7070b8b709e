export { ManualClock } from './manual-clock';
export { createTestKit, type TestKit } from './test-kit';
