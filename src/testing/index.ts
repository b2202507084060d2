export {
  type ConformanceCheck,
  type SinkFixture,
  type SinkSubject,
  type SourceFixture,
  type SourceSubject,
  sinkConformance,
  sourceConformance,
} from './conformance/index.js';
export { type TestJob, type TestJobOptions, testJob } from './test-job.js';
