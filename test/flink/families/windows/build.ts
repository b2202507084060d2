import {
  type Aggregator,
  average,
  calendarDays,
  combine,
  count,
  countWindow,
  distinctCount,
  type Evictor,
  evictors,
  globalWindow,
  max,
  min,
  type StepStream,
  type Stream,
  session,
  sliding,
  sum,
  type Trigger,
  topN,
  triggers,
  tumbling,
  type WindowAssigner,
  type WindowedStream,
  type WindowResult,
} from 'keyloom';
import type { Event, Value } from '../../support/family.js';
import type { EvictorSpec, TriggerSpec, WindowSpec } from './spec.js';

export function assignerOf({ assigner, byClock }: Omit<WindowSpec, 'apply'>): WindowAssigner<Event> {
  const time = byClock ? 'processing-time' : 'event-time';
  switch (assigner.kind) {
    case 'tumbling':
      return tumbling(assigner.size, { offset: assigner.offset, time });
    case 'sliding':
      return sliding(assigner.size, assigner.slide, { offset: assigner.offset, time });
    case 'session':
      return session(assigner.varies ? (event: Event) => 1 + (event.value % assigner.gap) : assigner.gap, { time });
    case 'calendar':
      return calendarDays(assigner.zone, { offset: assigner.offset });
    case 'count':
      return countWindow(assigner.size, assigner.slide);
    case 'global':
      return globalWindow();
  }
}

export function triggerOf(spec: TriggerSpec): Trigger<Event> {
  return spec.purging ? triggers.purging(plainTriggerOf(spec)) : plainTriggerOf(spec);
}

function plainTriggerOf(spec: TriggerSpec): Trigger<Event> {
  switch (spec.kind) {
    case 'on-time':
      return triggers.onTime();
    case 'count':
      return triggers.count(spec.records);
    case 'early':
      return triggers.early({ every: spec.every });
    case 'early-records':
      return triggers.early({ records: spec.records });
    case 'sum':
      return sumTrigger(spec);
    case 'quiet':
      return quietTrigger(spec);
  }
}

function sumTrigger({ limit, action }: TriggerSpec & { kind: 'sum' }): Trigger<Event, number> {
  return {
    onRecord(ctx, event) {
      if (!ctx.ended) ctx.setTimer(ctx.end - 1);
      const total = (ctx.state ?? 0) + event.value;
      ctx.state = total < limit ? total : undefined;
      return total < limit ? undefined : action;
    },
    onTimer: (_, timer) => (timer.isEnd ? 'fire' : undefined),
    onMerge(ctx, totals) {
      ctx.state = totals.reduce((all, total) => all + total, 0);
    },
  };
}

function quietTrigger({ delay, action }: TriggerSpec & { kind: 'quiet' }): Trigger<Event, number> {
  return {
    onRecord(ctx, event) {
      // In Flink, cancelling a timer that falls on the clean-up time would cancel the clean-up too.
      if (ctx.state !== undefined && ctx.state < ctx.end - 1) ctx.cancelTimer(ctx.state);
      ctx.state = event.time + delay;
      ctx.setTimer(ctx.state);
      return undefined;
    },
    onTimer: () => action,
    onMerge() {},
  };
}

export function evictorOf({ kind, limit, after }: EvictorSpec): Evictor<Event> {
  if (kind === 'delta') return evictors.delta(limit, (event: Event, last) => last.value - event.value, { after });
  if (kind !== 'below') return evictors[kind](limit, { after });
  const keep: Evictor<Event>['before'] = (entries) => entries.filter(({ record }) => record.value >= limit);
  return after ? { after: keep } : { before: keep };
}

export function windowsOf(input: Stream<Event>, spec: Omit<WindowSpec, 'apply'>): WindowedStream<Event> {
  let windows = input.keyBy((event) => event.key).window(assignerOf(spec));
  if (spec.trigger) windows = windows.trigger(triggerOf(spec.trigger));
  if (spec.evictor) windows = windows.evictor(evictorOf(spec.evictor));
  return spec.lateness ? windows.allowedLateness(spec.lateness) : windows;
}

const IDS: Aggregator<Event, number[], number[]> = {
  create: () => [],
  add: (ids, event) => [...ids, event.id],
  merge: (first, second) => [...first, ...second],
  result: (ids) => ids,
};

const valueIn = (event: Event): number => event.value;

/** A window step's results as `[key, start, end, value]`, and its late records. */
export function windowOutputs(
  input: Stream<Event>,
  spec: WindowSpec,
  id: string,
  inOrder = spec.assigner.kind !== 'session',
): { main: Stream<Value>; late: Stream<Value> } {
  const windows = windowsOf(input, spec);
  const arranged = (ids: number[]): number[] => (inOrder ? ids : ids.toSorted((a, b) => a - b));
  const outputs = <V>(results: StepStream<WindowResult<V>, Event>, show: (value: V) => unknown) => ({
    main: results.map(
      ({ key, start, end, value }): Value => [key, ...(end === Infinity ? [null, null] : [start, end]), show(value)],
    ),
    late: results.late().map((event): Value => [event.key, event.id]),
  });
  switch (spec.apply) {
    case 'aggregate':
      return outputs(windows.aggregate(id, IDS), arranged);
    case 'process':
      return outputs(
        windows.process(id, (events) => events.map((event) => event.id)),
        arranged,
      );
    case 'reduce': {
      const weight = inOrder ? 3 : 1;
      const reduced = windows.reduce(id, (a, b) => ({ ...b, value: (a.value * weight + b.value) % 10_007 }));
      return outputs(reduced, valueIn);
    }
    case 'built-in': {
      const all = combine({
        count: count(),
        sum: sum(valueIn),
        min: min(valueIn),
        max: max(valueIn),
        average: average(valueIn),
        distinct: distinctCount(valueIn),
        top: topN(2, valueIn),
      });
      return outputs(windows.aggregate(id, all), ({ top, ...aggregates }) => [
        ...Object.values(aggregates),
        top.map(valueIn),
      ]);
    }
  }
}
