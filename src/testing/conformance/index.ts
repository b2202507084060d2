export type { ConformanceCheck } from './check.js';
export { type SinkFixture, type SinkSubject, sinkConformance } from './sink.js';
export { type SourceFixture, type SourceSubject, sourceConformance } from './source.js';
