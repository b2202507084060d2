import { context, propagation, trace } from '@opentelemetry/api';
import { AsyncLocalStorageContextManager } from '@opentelemetry/context-async-hooks';
import { W3CTraceContextPropagator } from '@opentelemetry/core';
import {
  BasicTracerProvider,
  InMemorySpanExporter,
  type ReadableSpan,
  SimpleSpanProcessor,
} from '@opentelemetry/sdk-trace-base';
import { onTestFinished } from 'vitest';

export const TRACE_ID = '4bf92f3577b34da6a3ce929d0e0e4736';
export const TRACEPARENT = `00-${TRACE_ID}-00f067aa0ba902b7-01`;

/** Registers the real SDK until the test ends. */
export function useSdk() {
  const exporter = new InMemorySpanExporter();
  trace.setGlobalTracerProvider(new BasicTracerProvider({ spanProcessors: [new SimpleSpanProcessor(exporter)] }));
  context.setGlobalContextManager(new AsyncLocalStorageContextManager().enable());
  propagation.setGlobalPropagator(new W3CTraceContextPropagator());
  onTestFinished(() => {
    for (const api of [trace, context, propagation]) api.disable();
  });
  const spans = (): ReadableSpan[] => exporter.getFinishedSpans();
  const nameOf = (id: string | undefined): string | undefined =>
    spans().find((span) => span.spanContext().spanId === id)?.name ?? id;
  return {
    spans,
    traceIds: () => [...new Set(spans().map((span) => span.spanContext().traceId))],
    /** Each span as `parent > name`, sorted. A parent from another process is shown by its id. */
    edges: () =>
      spans()
        .map((span) => `${nameOf(span.parentSpanContext?.spanId) ?? ''} > ${span.name}`)
        .sort(),
  };
}
