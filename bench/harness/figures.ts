/** The heading of each figure, in the order of the columns. */
export const HEADINGS: Record<string, string> = {
  events: 'events',
  rate: 'events/s',
  callRate: 'calls/s',
  cpu: 'CPU s per million',
  processCpu: 'in Node',
  redisCpu: 'in Redis',
  seconds: 'seconds',
  checkpoints: 'checkpoints',
  requests: 'requests answered',
  load: 'load, events/s',
  p50: 'p50, ms',
  p99: 'p99, ms',
  checkpointP50: 'p50 in checkpoints',
  checkpointP99: 'p99 in checkpoints',
  worst: 'worst, ms',
  peakMib: 'worker peak, MiB',
  bytesPerKey: 'Redis bytes per key',
  restoreSeconds: 'restore, s',
  restoreRate: 'restored keys/s',
  idleWorker: 'idle worker, % of a core',
  idleRedis: 'idle Redis, % of a core',
};

/** The figures that are shown with their range. */
export const RANGED = new Set(['rate', 'callRate', 'cpu', 'p50', 'p99']);

/** To three digits, which is more than the runs agree on. */
export const shown = (value: number): string => value.toLocaleString('en-US', { maximumSignificantDigits: 3 });
