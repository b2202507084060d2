import { setImmediate } from 'node:timers/promises';
import { SpanStatusCode, trace } from '@opentelemetry/api';
import { actor, job } from 'keyloom';
import { type TracingOptions, traceCalls, tracing } from 'keyloom/otel';
import { testJob } from 'keyloom/testing';
import { describe, expect, it } from 'vitest';
import { callerOf } from '../http/caller.js';
import { stage } from '../support/running.js';
import { until } from '../support/until.js';
import { TRACE_ID, TRACEPARENT, useSdk } from './sdk.js';

const payment = actor('payment', {
  retry: { attempts: 2, delay: 1 },
  timeout: '5s',
  handlers: {
    async charge(ctx) {
      await setImmediate();
      trace.getTracer('test').startSpan('provider').end();
      ctx.timers.set('receipt', { after: 1 });
    },
    read: (ctx) => ctx.headers,
    hang: () => new Promise<void>(() => {}),
    fail() {
      throw new RangeError('refused by redis://app:hunter2@host');
    },
    repeat: (ctx) => ctx.timers.set('tick', { every: '1h' }),
    schedule: (ctx) => ctx.timers.set('tick', { cron: '0 * * * *', zone: 'UTC' }),
    loop: (ctx) => ctx.timers.set('again', { after: '1h' }),
  },
  onTimer(ctx, { name }) {
    if (name === 'again') ctx.timers.set('again', { after: '1h' });
    if (name === 'tick') ctx.send(payment, 'other').read();
  },
  onFailure() {},
});
const order = actor('order', { handlers: { place: (ctx) => ctx.send(payment, ctx.key).charge() } });
const shop = (options?: TracingOptions) =>
  job('shop', { actors: [order, payment], keyGroups: 2, middleware: [tracing(options)] });

const headers = { traceparent: TRACEPARENT };
const CHAIN = ['order.place > payment.charge', 'payment.charge > payment.onTimer', 'payment.charge > provider'];

describe('tracing', () => {
  it('gives one trace from an HTTP caller, and one from a client within a span, through sends and timers', async () => {
    const sdk = useSdk();
    const running = await stage();
    const app = shop();
    const tracer = trace.getTracer('test');
    // The context in which the worker starts must not become any attempt's parent.
    const { port } = await tracer.startActiveSpan('startup', () => running.start(app, { port: 0 }));
    await callerOf(port).post('/v1/call/order/place', { key: 'o-1' }, headers);
    await until(() => sdk.spans().length === 4, 'four spans');
    expect(sdk.traceIds()).toEqual([TRACE_ID]);
    expect(sdk.edges()).toEqual(['00f067aa0ba902b7 > order.place', ...CHAIN]);
    expect(sdk.spans()[0]!.attributes).toMatchObject({ 'keyloom.job': 'shop', 'keyloom.key': 'o-1' });

    sdk.spans().length = 0;
    const client = traceCalls(traceCalls(await running.connect(app)));
    await tracer.startActiveSpan('checkout', (span) =>
      client
        .call(order, 'o-2')
        .place()
        .finally(() => span.end()),
    );
    await until(() => sdk.spans().length === 6, 'six spans');
    expect(sdk.traceIds()).toHaveLength(1);
    expect(sdk.edges()).toEqual([
      ' > checkout',
      'call order.place > order.place',
      'checkout > call order.place',
      ...CHAIN,
    ]);

    sdk.spans().length = 0;
    await callerOf(port).post('/v1/call/payment/read', { key: 'o-3' }, { traceparent: 'nonsense' });
    expect(sdk.edges()).toEqual([' > payment.read']);
  });

  it.for([
    ['fail', 'RangeError', 'refused by redis://***@host'],
    ['hang', 'TimeoutError', 'The handler did not finish within 5000 ms.'],
  ] as const)('records each attempt that %ss, and onFailure, in the trace', async ([handler, type, message]) => {
    const sdk = useSdk();
    const test = traceCalls(testJob(shop({ keys: false }), { patience: 5 }));
    await expect(test.call(payment, 'p', { headers })[handler]()).rejects.toThrow();
    const failed = (attempt: number) => ({
      name: `payment.${handler}`,
      status: { code: SpanStatusCode.ERROR, message },
      attributes: { 'keyloom.attempt': attempt, 'error.type': type },
      events: [{ name: 'exception' }],
    });
    expect(sdk.spans()).toMatchObject([
      failed(1),
      failed(2),
      { name: 'payment.onFailure', status: { code: SpanStatusCode.UNSET } },
      { name: `call payment.${handler}`, status: { code: SpanStatusCode.ERROR } },
    ]);
    expect(sdk.traceIds()).toEqual([TRACE_ID]);
    expect(JSON.stringify(sdk.spans().map(({ events, attributes }) => [events, attributes]))).not.toMatch(
      /hunter2|keyloom\.key/,
    );
  });

  it.for(['repeat', 'schedule'] as const)('starts a linked trace for each firing of a timer: %s', async (handler) => {
    const sdk = useSdk();
    const test = testJob(shop());
    await test.send(payment, 'p', { headers })[handler]();
    await test.advanceTime('3h');
    const [setter, ...others] = sdk.spans();
    const firings = others.filter(({ name }) => name === 'payment.onTimer');
    expect(firings.map(({ links }) => links[0]!.context.spanId)).toEqual(Array(3).fill(setter!.spanContext().spanId));
    expect(sdk.traceIds()).toHaveLength(4);
    expect(sdk.edges().filter((edge) => edge === 'payment.onTimer > payment.read')).toHaveLength(3);
  });

  it('cuts the trace of a timer that sets itself again', async () => {
    const sdk = useSdk();
    const test = testJob(shop({ maxDepth: 3 }));
    await test.send(payment, 'p', { headers }).loop();
    await test.advanceTime('6h');
    expect(sdk.spans().map((span) => sdk.traceIds().indexOf(span.spanContext().traceId))).toEqual([
      0, 0, 0, 1, 1, 1, 2,
    ]);
    expect(sdk.spans().map(({ links }) => links.length)).toEqual([0, 0, 0, 1, 0, 0, 1]);
  });

  it('adds no header without an SDK, and fails no message whose headers are full', async () => {
    const test = traceCalls(testJob(shop()));
    expect(await test.call(payment, 'p').read()).toEqual({});
    useSdk();
    const full = { a: 'x'.repeat(8191) };
    expect(await test.call(payment, 'p', { headers: full }).read()).toEqual(full);
  });

  it('explains its own misuse', () => {
    expect(() => tracing({ maxDepth: 0 })).toThrow('The maxDepth of tracing() is 0');
    expect(() => traceCalls(Promise.resolve() as never)).toThrow('await connect() first');
  });
});
