/*
 * The testing/conformance folder checks that a connector keeps the contract on which exactly-once processing depends.
 * It runs the connector the way workers do, including reopening, takeovers and failures in the middle of a batch.
 *
 * source.ts and sink.ts each list their checks. The user's fixture makes a subject: real input or a real destination,
 * in which each record stands for a number. check.ts runs each check as a `Trial`, which is one run with its own job
 * name.
 *
 * Invariants:
 * - Checks share nothing, and need no particular test runner.
 * - Every call of the connector has a deadline, and whatever a check opened is closed, whether it passes or not.
 * - A failed check reports its first failure, not one from cleaning up.
 */
export type { ConformanceCheck } from './check.js';
export { type SinkFixture, type SinkSubject, sinkConformance } from './sink.js';
export { type SourceFixture, type SourceSubject, sourceConformance } from './source.js';
