/*
 * The otel folder is `keyloom/otel`: OpenTelemetry tracing, built on middleware and message headers.
 *
 * tracing.ts makes a span of each attempt, and trace-calls.ts of each call and send of a client. Both put their span's
 * context into the message headers, which carry it through sends, timers and output. api.ts gets the OpenTelemetry API,
 * an optional peer, from optional-api.cjs.
 *
 * Invariants:
 * - The user's SDK samples, propagates and exports. Without one, nothing is recorded and no header is added.
 * - Tracing never fails a message: a trace header that does not fit the limits is left out.
 * - An attempt's parent comes only from its headers, never from the context that happens to be active in the worker.
 * - Every trace ends: a repeating timer, and a chain longer than `maxDepth`, start a new one that links to the old.
 */
export { traceCalls } from './trace-calls.js';
export { type TracingOptions, tracing } from './tracing.js';
