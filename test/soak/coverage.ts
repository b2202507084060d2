// What a run counts to prove that it has reached the code that it is meant for.

export const CACHE_EVENTS = [
  'cells evicted',
  'head cache evictions',
  'stalled cells evicted',
  'small cells reloaded',
  'large cells reloaded',
  'deferred writes',
  'journal spills',
] as const;
export type CacheEvent = (typeof CACHE_EVENTS)[number];

export const SERVICE_EVENTS = [
  'messages compensated after an error',
  'messages compensated after a timeout',
  'timers compensated after an error',
  'timers compensated after a timeout',
  'attempts held by rateLimit',
  'attempts held by jobRateLimit',
  'pauses',
  'keys found full',
  'erasures',
  'changes watched',
] as const;

/** Failovers that the Sentinels or the Cluster have started by themselves. */
export const ELECTIONS = ['elections after a kill', 'elections after a pause'] as const;
export type Election = (typeof ELECTIONS)[number];

export type Counted = CacheEvent | (typeof SERVICE_EVENTS)[number] | Election;

/** How often each thing has happened. One that is absent never has. */
export type Coverage = Partial<Record<Counted, number>>;

export function addTo(coverage: Coverage, counted: Counted, times = 1): void {
  if (times > 0) coverage[counted] = (coverage[counted] ?? 0) + times;
}

/** Those of `goals` that have not happened. */
export function unreached(coverage: Coverage, goals: readonly Counted[]): Counted[] {
  return goals.filter((goal) => !coverage[goal]);
}
