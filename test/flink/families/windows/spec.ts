import type { TriggerAction } from 'keyloom';
import type { Value } from '../../support/family.js';
import type { Random } from '../../support/random.js';

export type AssignerSpec =
  | { kind: 'tumbling'; size: number; offset: number }
  | { kind: 'sliding'; size: number; slide: number; offset: number }
  /** With `varies`, a record's gap is from 1 to `gap`, by its value. */
  | { kind: 'session'; gap: number; varies: boolean }
  | { kind: 'calendar'; zone: string; offset: number }
  | { kind: 'count'; size: number; slide: number }
  | { kind: 'global' };

export type TriggerSpec = { purging?: boolean } & (
  | { kind: 'on-time' }
  | { kind: 'count' | 'early-records'; records: number }
  | { kind: 'early'; every: number }
  /** Custom: acts whenever the values add up to `limit`, and fires at the window's end. */
  | { kind: 'sum'; limit: number; action: TriggerAction }
  /** Custom: moves a timer to `delay` after each record, and acts on every timer that it is told of. */
  | { kind: 'quiet'; delay: number; action: TriggerAction }
);

/** `'below'` is custom: it removes the records with a value below `limit`. */
export interface EvictorSpec {
  kind: 'count' | 'time' | 'delta' | 'below';
  limit: number;
  after: boolean;
}

/** One window step. */
export interface WindowSpec {
  assigner: AssignerSpec;
  /** Whether it is in processing time. */
  byClock?: true;
  lateness?: number;
  trigger?: TriggerSpec;
  evictor?: EvictorSpec;
  /** `'aggregate'` is a custom aggregator, and `'built-in'` all the built-in ones combined. */
  apply: 'aggregate' | 'built-in' | 'reduce' | 'process';
}

export const TIME_KINDS = ['tumbling', 'sliding', 'session'] as const;
export const FUNCTIONS = ['aggregate', 'built-in', 'reduce', 'process'] as const;

/** Windows that are about `span` long. Sliding ones may overlap, touch or leave gaps. */
export function drawAssigner(random: Random, kind: (typeof TIME_KINDS)[number], span: number): AssignerSpec {
  if (kind === 'session') return { kind, gap: span, varies: random.chance(0.5) };
  const slide = kind === 'tumbling' ? span : random.int(Math.ceil(span / 4), span + 2);
  const offset = random.chance(0.6) ? random.int(1 - slide, slide - 1) : 0;
  return kind === 'tumbling' ? { kind, size: span, offset } : { kind, size: span, slide, offset };
}

export function drawLateness(random: Random, span: number): number {
  return random.pick([0, 0, 1, random.int(1, span), random.int(span, 3 * span)]);
}

const TRIGGER_KINDS = ['on-time', 'count', 'early', 'early', 'early-records', 'sum', 'quiet'] as const;

export function drawTrigger(
  random: Random,
  span: number,
  kinds: readonly TriggerSpec['kind'][] = TRIGGER_KINDS,
): TriggerSpec {
  const kind = random.pick(kinds);
  const purging = kind === 'on-time' || random.chance(0.3);
  const action = random.pick(['fire', 'fire', 'purge', 'fire-and-purge']);
  if (kind === 'on-time') return { kind, purging };
  if (kind === 'early') return { kind, purging, every: random.int(Math.ceil(span / 4), span) };
  if (kind === 'sum') return { kind, purging, action, limit: random.int(3, 15) };
  if (kind === 'quiet') return { kind, purging, action, delay: random.int(0, span) };
  return { kind, purging, records: random.int(1, 3) };
}

/** Flink leaves the order of a merged session's records open, so sessions get no evictor that goes by order. */
export function drawEvictor(random: Random, assigner: AssignerSpec, span: number): EvictorSpec {
  const kind = random.pick(assigner.kind === 'session' ? ['time', 'below'] : ['count', 'time', 'delta', 'below']);
  const limit = random.int(1, { count: 3, time: span, delta: 6, below: 6 }[kind]);
  return { kind, limit, after: random.chance(0.4) };
}

/** Whether the trigger has timers other than that for the window's end. */
export function setsTimers({ trigger }: Pick<WindowSpec, 'trigger'>): boolean {
  return trigger?.kind === 'early' || trigger?.kind === 'quiet';
}

/** Flink fires equal timers of different windows in no set order. */
export function sequenceOf([key, start, end]: Value, spec: WindowSpec): unknown {
  return setsTimers(spec) ? [key, start, end] : key;
}
