import type { SplitLag } from '../streams/source.js';
import type { CheckpointStatus, HotKey, NodeStatus, SplitStatus, StuckKeys, WorkerStatus } from './status.js';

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
export interface WorkerReport {
  process: Omit<WorkerStatus, 'id' | 'coordinator' | 'keyGroups' | 'splits' | 'sinks' | 'processedPerSecond'>;
  nodes: NodeReport[];
  /** The groups that have had messages lately. */
  groups: [group: number, perSecond: number][];
  hotKeys: (Omit<HotKey, 'share' | 'keyGroup'> & { group: number })[];
  splits: (Pick<SplitStatus, 'source' | 'split' | 'perSecond' | 'lag' | 'quietMs'> & { unansweredMs?: number })[];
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
  /** Absent from the reports of older versions, and until the first period has ended. */
  health?: NodeHealth;
}

/** Which way a series of readings goes. It is `unknown` while there are too few. */
export type Trend = 'rising' | 'level' | 'falling' | 'unknown';

/** What one worker has seen of a node's waiting work and of its failures. */
export interface NodeHealth extends Pick<NodeStatus, 'longestQueue' | 'failingKeys'> {
  oldestWaitingMs: number;
  /** How many messages, due timers and mailbox entries wait for a step. */
  waiting: number;
  /** The trend of `oldestWaitingMs`. */
  ageTrend: Trend;
  /** The trend of the amount that waits, which for a source is its lag. */
  amountTrend: Trend;
  retries: Outcomes;
  deadLetters: Outcomes;
}

/** The latest failures of one kind, among `total` outcomes. */
export interface Outcomes {
  total: number;
  failed: number;
  commonest: { count: number; error: string; key: string | null } | null;
}
