import type { Attributes } from '@opentelemetry/api';
import type { Context } from '../actors/context.js';
import type { Invocation, Middleware } from '../actors/middleware.js';
import { checkChoice, checkOptions, wholeNumber } from '../base/settings.js';
import { withFitting } from '../dispatcher/headers.js';
import { carrierOf, endSpan, loadApi, TRACER_NAME } from './api.js';

/** Options of `tracing`. */
export interface TracingOptions {
  /** Whether spans have the attribute `keyloom.key`. The default is `true`. Turn it off if keys are personal data. */
  keys?: boolean;
  /**
   * How many attempts may follow from each other in one trace. The next starts a new trace that links to the old, so
   * that a timer which sets itself again, or a loop of messages, does not grow one for ever. The default is 100.
   */
  maxDepth?: number;
}

/** The header that counts how many attempts of its trace have led to a message. */
const DEPTH = 'keyloom-trace-depth';

/**
 * Middleware that makes a span of every attempt: `job('shop', { middleware: [tracing()] })`. The span continues the
 * trace in the message's headers, is active while the handler runs, and is the parent of what the handler causes.
 */
export function tracing(options: TracingOptions = {}): Middleware {
  checkOptions(options, 'tracing()', ['keys', 'maxDepth']);
  const showsKeys = checkChoice(options.keys ?? true, 'The keys of tracing()', [true, false]);
  const maxDepth = wholeNumber(options.maxDepth ?? 100, 'The maxDepth of tracing()', 1);
  const api = loadApi('tracing()');

  return function tracing(ctx, next, invocation) {
    const carried = api.propagation.extract(api.ROOT_CONTEXT, ctx.headers);
    const cause = api.trace.getSpanContext(carried);
    const depth = Math.max(0, Number.parseInt(ctx.headers[DEPTH] ?? '', 10) || 0);
    const root = !cause || invocation.repeats || depth >= maxDepth;
    const links = root && cause ? [{ context: cause }] : [];
    const attributes = attributesOf(ctx, invocation, showsKeys);
    // The tracer is looked up each time, since the SDK may be registered, or replaced, after the job is defined.
    const span = api.trace
      .getTracer(TRACER_NAME)
      .startSpan(
        `${invocation.operator}.${invocation.handler}`,
        { kind: api.SpanKind.CONSUMER, root, links, attributes },
        carried,
      );
    invocation.onEnd((error) => endSpan(api, span, error));

    const active = api.trace.setSpan(carried, span);
    const carrier = Object.entries(carrierOf(api, active));
    if (carrier.length > 0) {
      // The depth goes first, so that a trace is never carried on without it.
      replaceHeaders(ctx, api.propagation.fields(), [[DEPTH, String(root ? 1 : depth + 1)], ...carrier]);
    }
    return api.context.with(active, next);
  };
}

function attributesOf(ctx: Context, { job, operator, handler, timer }: Invocation, showsKeys: boolean): Attributes {
  return {
    'messaging.system': 'keyloom',
    'messaging.operation.type': 'process',
    'messaging.destination.name': operator,
    'messaging.message.id': ctx.messageId,
    'keyloom.job': job,
    'keyloom.handler': handler,
    'keyloom.attempt': ctx.attempt,
    ...(showsKeys && { 'keyloom.key': ctx.key }),
    ...(timer && { 'keyloom.timer': timer.name }),
  };
}

/** Removes the `stale` headers, and sets those of `fresh` that fit beside the user's own. */
function replaceHeaders(ctx: Context, stale: string[], fresh: [name: string, value: string][]): void {
  const names = new Set([...stale, ...fresh.map(([name]) => name)]);
  for (const name of names) if (Object.hasOwn(ctx.headers, name)) ctx.setHeader(name, undefined);
  const fitting = withFitting(withFitting(undefined, Object.entries(ctx.headers)), fresh) ?? {};
  for (const [name, value] of Object.entries(fitting)) if (names.has(name)) ctx.setHeader(name, value);
}
