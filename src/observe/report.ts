import type { SplitLag } from '../connectors/source.js';
import type { CheckpointStatus, HotKey, SplitStatus, StuckKeys, WorkerStatus } from './status.js';

/** What a worker counts for each node. */
export const COUNTED = [
  'in',
  'out',
  'late',
  'retries',
  'timers',
  'deadLetters',
  'busyMs',
  'backpressuredMs',
  'grownBytes',
] as const;

export type NodeCounts = Record<(typeof COUNTED)[number], number>;

/** The most hot keys and splits in a report, and in a status. */
export const MAX_HOT_KEYS = 20;
export const MAX_SPLITS = 200;

/** One worker's figures, as it publishes them. It is JSON, and its size does not grow with the number of keys. */
export interface Report {
  process: Omit<WorkerStatus, 'id' | 'coordinator' | 'keyGroups' | 'splits' | 'sinks' | 'processedPerSecond'>;
  nodes: NodeReport[];
  /** The groups that have had messages lately. */
  groups: [group: number, perSecond: number][];
  hotKeys: (Omit<HotKey, 'share' | 'keyGroup'> & { group: number })[];
  splits: Pick<SplitStatus, 'source' | 'split' | 'perSecond' | 'lag' | 'quietMs'>[];
  stuckKeys: StuckKeys[];
  stateBytes: number;
  /** When the checkpoint that this worker is coordinating began. */
  checkpointSince: number | null;
}

/** A try at a checkpoint, as the history in Redis holds it. */
export interface CheckpointReport extends Omit<CheckpointStatus, 'bytes'> {
  sizeBytes: number | null;
}

/** One worker's part of a node. */
export interface NodeReport {
  id: string;
  totals: NodeCounts;
  perSecond: NodeCounts;
  /** Records that a step has taken from mailboxes, whether it has handled them or they wait behind their key. */
  arrivalsPerSecond: number;
  /** The recent latencies, by `LATENCY_BOUNDS_MS`. */
  latencies: number[];
  /** What its stalled keys add to the backlog. */
  stalledBytes: number;
  sendsTo: string[];
  lag: SplitLag | null;
  error: string | null;
}
