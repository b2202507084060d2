import type { SplitLag } from '../streams/source.js';
import type { CheckpointStatus, HotKey, KeyQueue, NodeStatus, SplitStatus, StuckKeys, WorkerStatus } from './status.js';

/** The counters that a worker keeps for each node. */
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

/** One worker's metrics report. It is stored in Redis as JSON, and its size does not grow with the number of keys. */
export interface WorkerReport {
  process: Omit<
    WorkerStatus,
    'id' | 'coordinator' | 'keyGroups' | 'splits' | 'sinks' | 'processedPerSecond' | 'heldBytes' | 'maxHeldBytes'
  >;
  /** The budget of held keys. Absent from the reports of older versions, and while the worker owns no key group. */
  held?: { bytes: number; maxBytes: number };
  nodes: NodeReport[];
  /** The message rate of each key group that has had messages recently. */
  groups: [group: number, perSecond: number][];
  hotKeys: (Omit<HotKey, 'share' | 'keyGroup'> & { group: number })[];
  splits: (Pick<SplitStatus, 'source' | 'split' | 'perSecond' | 'lag' | 'quietMs'> & { unansweredMs?: number })[];
  stuckKeys: StuckKeys[];
  stateBytes: number;
  /** When the checkpoint that this worker is coordinating began. */
  checkpointSince: number | null;
}

/** One attempt at a checkpoint, as stored in the history in Redis. */
export interface CheckpointReport extends Omit<CheckpointStatus, 'bytes'> {
  /** The status calls this `bytes`. */
  sizeBytes: number | null;
}

/** What one worker has measured of one node. */
export interface NodeReport {
  id: string;
  totals: NodeCounts;
  perSecond: NodeCounts;
  /** Records that a step has taken from mailboxes, whether it has handled them or they wait behind their key. */
  arrivalsPerSecond: number;
  /** A histogram of recent latencies, with the buckets of `LATENCY_BOUNDS_MS`. */
  latencies: number[];
  /** The bytes that the step's stalled keys add to the backlog. */
  stalledBytes: number;
  /** The ids of the actors that the step has sent messages to. */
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
  /** Absent from the reports of older versions, and for sources and sinks. */
  heldKeys?: NodeStatus['heldKeys'];
  /** The keys that became full in the last period, for the first time since they were last free. */
  newlyFull?: { count: number; example: KeyQueue };
  retries: Outcomes;
  deadLetters: Outcomes;
}

/** Recent outcomes of one kind of work: `failed` of `total` were failures. */
export interface Outcomes {
  total: number;
  failed: number;
  commonest: { count: number; error: string; key: string | null } | null;
}
