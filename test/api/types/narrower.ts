// Only compiled, never run. A callback must take every record of its stream, and may take more.
import {
  type Actor,
  type Aggregator,
  actor,
  type Client,
  type Context,
  consoleSink,
  count,
  type Duration,
  type Evictor,
  evictors,
  type Job,
  job,
  type KeyedStream,
  pattern,
  type Schedule,
  type Sink,
  type SinkBatch,
  type Source,
  type StepStream,
  type Stream,
  sum,
  type Trigger,
  type TriggerContext,
  triggers,
  tumbling,
  typed,
  value,
  type WindowEntry,
  type WindowedStream,
} from 'keyloom';
import { expectTypeOf } from 'vitest';

type Wider = { amount: number };
type Payment = { amount: number; card: string };
type Narrower = Payment & { country: string };

declare const app: Job;
declare const client: Client;
declare const source: Source<Payment>;
declare const payments: Stream<Payment>;
declare const keyed: KeyedStream<Payment>;
declare const windowed: WindowedStream<Payment>;
declare function takes<T>(): (ctx: unknown, record: T) => undefined;
declare function made<T>(): T;
declare function recordOf<T>(stream: Stream<T>): T;

keyed.process('a', { onRecord: takes<Wider>() });
// @ts-expect-error
keyed.process('a', { onRecord: takes<Narrower>() });
// @ts-expect-error
keyed.process('a', { onRecord(_ctx, _payment: Narrower) {} });
// @ts-expect-error
keyed.process('a', { onRecord() {}, onTimer: takes<{ name: 'only' }>() });
keyed.connect(keyed).process('a', { onLeft: takes<Wider>(), onRight: takes<Wider>() });
// @ts-expect-error
keyed.connect(keyed).process('a', { onLeft: takes<Narrower>(), onRight: takes<Wider>() });
// @ts-expect-error
keyed.connect(keyed).process('a', { onLeft: takes<Wider>(), onRight: takes<Narrower>() });
payments.broadcast({ state: {}, onRecord: takes<Wider>() });
// @ts-expect-error
payments.broadcast({ state: {}, onRecord: takes<Narrower>() });

const state = { seen: value(0), total: value(0) };
const annotated = keyed.process('a', { state, onRecord: (ctx: Context<typeof state, Date>) => ctx.emit(new Date()) });
expectTypeOf(recordOf(annotated)).toEqualTypeOf<Date>();
keyed.process('a', { state, emits: typed<Date>(), onRecord(_ctx: Context) {} });
keyed.process('a', { state, onRecord(_ctx: Context<Pick<typeof state, 'seen'>>) {} });

windowed.aggregate('a', count());
windowed.aggregate('a', sum(made<(record: Wider) => number>()));
// @ts-expect-error
windowed.aggregate('a', sum(made<(record: Narrower) => number>()));
// @ts-expect-error
windowed.aggregate('a', made<Aggregator<Narrower, number, number>>());
// @ts-expect-error
windowed.aggregate('a', { create: () => 0, add: (n: number, _payment: Narrower) => n, result: (n: number) => n });
// @ts-expect-error The records are no numbers.
windowed.aggregate('a', sum());
const cards = windowed.aggregate('a', {
  create: () => new Set<string>(),
  add: (seen, payment) => seen.add(payment.card),
  result: (seen) => seen.size,
});
expectTypeOf(recordOf(cards).value).toBeNumber();
made<Aggregator<Wider, number, number>>() satisfies Aggregator<Payment, unknown, number>;
expectTypeOf(made<Aggregator<Wider, number, string>>().add(1, { amount: 1 })).toBeNumber();

windowed.trigger(triggers.purging(triggers.count(3))).trigger(made<Trigger<Wider, number>>());
windowed.trigger({ onRecord: (_ctx, payment) => (payment.amount > 1 ? 'fire' : undefined) });
windowed.trigger({ onRecord: (ctx: TriggerContext<number>) => (ctx.state === 1 ? 'fire' : undefined) });
// @ts-expect-error
windowed.trigger(made<Trigger<Narrower>>());
// @ts-expect-error
windowed.trigger({ onRecord: takes<Narrower>() });
keyed.windowJoin('a', keyed, tumbling(1), () => 1, { trigger: made<Trigger<Wider, number>>() });
// @ts-expect-error
keyed.windowJoin('a', keyed, tumbling(1), () => 1, { trigger: made<Trigger<Narrower>>() });

windowed.evictor(evictors.count(3)).evictor(evictors.delta(1, (one, last) => one.amount - last.amount));
windowed.evictor({ before: (entries) => entries.filter(({ record }) => record.amount > 1) });
// @ts-expect-error
windowed.evictor(made<Evictor<Narrower>>());
// @ts-expect-error
windowed.evictor({ after: (entries: WindowEntry<Narrower>[]) => entries });
// @ts-expect-error
keyed.windowJoin('a', keyed, tumbling(1), () => 1, { evictor: made<Evictor<Narrower>>() });

class OwnSink implements Sink<Wider> {
  async open() {
    return { async write(_batch: SinkBatch<Wider>) {}, async close() {} };
  }
}
payments.sink('a', new OwnSink());
payments.sink('a', made<Sink<unknown>>());
// @ts-expect-error
payments.sink('a', made<Sink<Narrower>>());
// @ts-expect-error
payments.sink('a', { open: async () => ({ async write(_batch: SinkBatch<Narrower>) {}, async close() {} }) });

// Nothing is known of what a step without `emits` gives.
declare const untyped: Stream<unknown>;
untyped.sink('a', made<Sink<Payment>>());
untyped.sink('a', consoleSink({ format: (record) => (typeof record === 'string' ? record.trim() : '') }));
untyped.sink('a', { open: async ({ id }) => ({ position: id, async write({ chunks: _ }) {}, async close() {} }) });
export const sinkAny = <T>(any: Stream<T>, sink: Sink<T>): void => any.sink('a', sink);
// @ts-expect-error
made<Stream<Payment | undefined>>().sink('a', made<Sink<Payment>>());

const timed = app.source('a', source, { eventTime: { of: (record: Wider) => record.amount } });
expectTypeOf(recordOf(timed)).toEqualTypeOf<Payment>();
// @ts-expect-error
app.source('a', source, { eventTime: { of: (record: Narrower) => record.country } });

const first = pattern<Payment>().begin('first');
first.oneOrMore({ until: (record: Wider) => record.amount });
// @ts-expect-error
first.oneOrMore({ until: (record: Narrower) => record.country });

// A stream still counts as one of any wider type.
payments satisfies Stream<Wider>;
keyed satisfies KeyedStream<Wider>;
windowed satisfies WindowedStream<Wider>;

// @ts-expect-error A process step is given every record.
annotated.late();
// @ts-expect-error
keyed
  .connect(keyed)
  .process('a', { onLeft() {}, onRight() {} })
  .late();
annotated satisfies StepStream<Date>;
export const lateOf = <T>(any: WindowedStream<T>): Stream<T> => any.aggregate('a', count()).late();

// @ts-expect-error Only actor() makes an actor.
job('a', { actors: [{ name: 'x' }] });
// @ts-expect-error
client.state({ name: 'x' }, 'key');
// @ts-expect-error A function has a name too.
takes satisfies Actor;

enum Wait {
  Short = '5s',
}
const target = actor('target', { handlers: { ping() {} } });
export function wait(ctx: Context, duration: Duration, text: string, days: number, schedule: Schedule): void {
  ctx.timers.set('a', schedule);
  ctx.timers.set('a', { after: duration, every: text });
  ctx.timers.set('a', { after: `${days}d`, every: `${days} ${text}` });
  ctx.timers.set('a', { after: days > 1 ? '3 days' : 5, every: Wait.Short });
  ctx.timers.set('a', { after: '1h 30m', every: 'PT5M' });
  ctx.timers.set('a', { at: 1, every: '1.5 Hours' });
  ctx.timers.set('a', { eventTime: 1 });
  ctx.send(target, 'a', { delay: '2 weeks' }).ping();
  ctx.send(target, 'a', made<{ delay?: Duration }>()).ping();
  // @ts-expect-error
  ctx.timers.set('a', { after: '3 dais' });
  // @ts-expect-error
  ctx.timers.set('a', { after: '1s', every: '1 month' });
  // @ts-expect-error
  ctx.send(target, 'a', { delay: '5' }).ping();
}
