import type { Random } from '../../flink/support/random.js';
import type { Election } from '../coverage.js';
import type { Layout, LayoutName } from '../layouts.js';
import type { Phase, ReplyCutter } from '../probe.js';
import type { StoreProxy } from '../store-proxy.js';
import type { WorkerPool } from '../worker-pool.js';

export const LEASE_MS = 700;
/** How long a fault waits for the call or the write that it is aimed at. One that misses is not counted. */
export const AIM_TIMEOUT_MS = 6000;

/** What a fault works on. Faults that share none of these run at the same time. */
export const TARGETS = ['workers', 'redis', 'store', 'connections', 'clocks'] as const;
export type Target = (typeof TARGETS)[number];

/**
 * What a fault excuses. Once a shard has another server process, output on commit may repeat. Only after a loss of data
 * may the job go back to a checkpoint, and lose requests that were not durable.
 */
export const SEVERITIES = ['mild', 'new-server', 'data-loss'] as const;
export type Severity = (typeof SEVERITIES)[number];

/** A running job, as faults see it. */
export interface Scene {
  readonly pool: WorkerPool;
  readonly layout: Layout;
  readonly store: StoreProxy;
  /** Cuts the connections of the clients. */
  readonly cutter: ReplyCutter;
  readonly shards: number;
  /** The name of each shard's job record. */
  readonly records: string[];
  /** While a shard has two masters, the workers on either side may restore over each other any number of times. */
  hasTwoMasters: boolean;
  /** Counts a fault that has taken effect. */
  count(kind: string, detail: string, phase?: Phase): void;
  /** Adds an election to the run's coverage. */
  reached(election: Election): void;
}

export interface Fault {
  readonly name: string;
  readonly targets: readonly [Target, ...Target[]];
  /** All of them by default. */
  readonly layouts?: readonly LayoutName[];
  /** The default is `'mild'`. */
  readonly severity?: Severity;
  /** What it adds to a run's coverage. The cache workload begins with each fault that has this. */
  readonly proves?: Election;
  /** Resolves once the fault is over. All its choices come from `random`. */
  inject(scene: Scene, random: Random): Promise<unknown>;
}

/** Resolves to what `listen` hands over first, or to undefined if that takes too long. */
export function firstWithin<T>(ms: number, listen: (found: (value: T) => void) => void): Promise<T | undefined> {
  return new Promise((resolve) => {
    setTimeout(resolve, ms, undefined).unref();
    listen(resolve);
  });
}
