/*
 * Everything here is plain JSON. Times are epoch milliseconds by Redis's clock, shares run from 0 to 1, and `null`
 * means that a figure is unknown or does not apply. Rates, shares and latencies cover about the last 10 s. Totals are
 * sums over the running workers since each started. Keys, split names and errors are users' text.
 */

/** A whole job at one moment. */
export interface JobStatus {
  job: string;
  /** When this was read. */
  at: number;
  /** `absent`: Redis holds no such job. `damaged`: it needs a restore. `stopped`: it is whole, but no worker runs it. `finished`: bounded input is done. */
  state: 'absent' | 'restoring' | 'damaged' | 'stopped' | 'running' | 'finished';
  /** Whether it has sources, and all of them end. */
  bounded: boolean;
  /** What is wrong and what to do, worst first. Empty for a healthy job. */
  findings: Finding[];
  /** The job's figures now. */
  current: Sample;
  /** About the last 10 minutes, oldest first, about 2 s apart. There is a gap wherever no worker ran. */
  history: Sample[];
  /** Sources pause and clients wait while the backlog or the undelivered output is over this. */
  maxBacklogBytes: number;
  /** Sources first, then steps, then sinks. Stateless steps such as `map` count as part of the node before them. */
  nodes: NodeStatus[];
  /** Between node ids. There may be cycles. A `send` edge is known once a running worker has seen such a message. */
  edges: { from: string; to: string; kind: 'stream' | 'send' }[];
  workers: WorkerStatus[];
  /** Every key group, in order. */
  groups: GroupStatus[];
  /** At most 20, hottest first. Estimated from a sample. */
  hotKeys: HotKey[];
  /** Keys that stand still because the running code lacks their handler, or cannot read their state. */
  stuckKeys: StuckKeys[];
  /** At most 200: those that are being read, lowest watermark first, then the rest. */
  splits: SplitStatus[];
  checkpoints: CheckpointsStatus;
  /** How many dead letters the job holds. */
  deadLetters: number;
  /** The Redis masters that hold the job. */
  redis: RedisStatus[];
}

/** One point of the job's charts. */
export interface Sample {
  at: number;
  /** Records read from sources. */
  readPerSecond: number;
  /** Records and messages handled by all steps together. */
  processedPerSecond: number;
  /** Records delivered to sinks. */
  deliveredPerSecond: number;
  /** From entering the job to the node that is reached last. Null while nothing flows. */
  latency: Latency | null;
  /** Messages that wait in mailboxes and stashes. */
  backlogBytes: number;
  /** Output that waits for a checkpoint or a sink. */
  outputBytes: number;
  /** The memory that state takes in Redis. */
  stateBytes: number;
}

/** How long records took from entering the job. */
export interface Latency {
  p50Ms: number;
  p99Ms: number;
}

/** A source, a keyed step or a sink. */
export interface NodeStatus {
  id: string;
  kind: 'source' | 'step' | 'sink';
  /** A word or two to show under the id, such as `actor`, `window` or `exactly-once sink`. */
  label: string;
  /** Whether its records have event time. False for a sink. */
  eventTime: boolean;
  /** Whether it is a sink that gets output only once a checkpoint holds it. */
  waitsForCheckpoints: boolean;
  /** For a source, in and out are both what it reads; for a sink, what it delivers. */
  inPerSecond: number;
  outPerSecond: number;
  recordsIn: number;
  recordsOut: number;
  /** The share of time that it works, on the worker where that is highest. An async step counts the share of its concurrency in use. */
  busy: number;
  /** The share of time that a source is paused because the job is full. Steps and sinks never are, and have 0. */
  backpressure: number;
  /** What waits for it: a step's part of the backlog (estimated), or a sink's undelivered output. 0 for a source. */
  waitingBytes: number;
  /** How far event time has come. Null without event time, before the first watermark, and once input has ended. */
  watermark: number | null;
  /** Until a step takes a record up, or a sink has written it. Null for a source. */
  latency: Latency | null;
  /** What a source has yet to read, over the splits that can tell. */
  lag: Lag | null;
  /** How many splits a source has, and how many are read to their end. Null for steps and sinks. */
  splits: { total: number; done: number } | null;
  latePerSecond: number;
  lateRecords: number;
  retriesPerSecond: number;
  retries: number;
  timersPerSecond: number;
  /** Dead letters made here, whether or not they are still held. */
  deadLetters: number;
  /** Null for sources and sinks. */
  state: StepState | null;
  /** Why a split of this source, or this sink, is being opened again. Null while it works. */
  error: string | null;
}

/** How far a reader is behind the end of its input. */
export interface Lag {
  amount: number;
  unit: 'records' | 'bytes';
  /** The size of the whole split, where its reader knows it. */
  total?: number;
}

/** How a step's state is developing. */
export interface StepState {
  /** The pieces of state that nothing but the job's own code ever removes. */
  withoutTtl: string[];
  /** The net change of its encoded size since the workers started, and its rate over the last 5 minutes. Both may be negative. */
  grownBytes: number;
  growthPerSecond: number;
}

/** A running worker. One that has only just joined has no figures yet: its `host` is empty, and its numbers are 0. */
export interface WorkerStatus {
  /** Its session, which changes when it joins again. */
  id: string;
  host: string;
  pid: number;
  startedAt: number;
  /** When it last published its figures. */
  reportedAt: number;
  coordinator: boolean;
  groups: number[];
  splits: number;
  sinks: string[];
  processedPerSecond: number;
  /** The share of time that its event loop is not idle. */
  busy: number;
  /** The longest recent delay of its event loop. */
  eventLoopDelayMs: number;
  heapBytes: number;
  heapLimitBytes: number;
  rssBytes: number;
  cacheBytes: number;
  /** The share of look-ups that found their key in memory. */
  cacheHitShare: number | null;
}

/** One key group. */
export interface GroupStatus {
  group: number;
  /** The id of the worker that owns it. */
  worker: string | null;
  perSecond: number;
  /** Frames that wait in its mailbox. */
  waitingFrames: number;
  stateBytes: number;
}

/** A key that gets many of a step's records. */
export interface HotKey {
  step: string;
  /** Cut short after 200 characters, and then ending in `…`. */
  key: string;
  group: number;
  perSecond: number;
  /** Its share of the step's records. */
  share: number;
  /** How many of its messages wait for an earlier one, that one included. */
  waiting: number;
}

/** The keys of one step that wait for other code. The step may be one that the running code does not have. */
export interface StuckKeys {
  step: string;
  keys: number;
  /** Why one of them waits. */
  reason: string;
}

/** One split of a source. */
export interface SplitStatus {
  source: string;
  split: string;
  /** `waiting`: no reader has looked at it lately. An `idle` split does not hold the watermark back. */
  state: 'waiting' | 'active' | 'idle' | 'done';
  worker: string | null;
  /** How many records it has given since the job began. */
  records: number;
  perSecond: number;
  lag: Lag | null;
  watermark: number | null;
  /** For how long its reader has found nothing new. 0 while records come. */
  quietMs: number;
}

/** The job's checkpoints. */
export interface CheckpointsStatus {
  /** Null for a job that takes none. */
  intervalMs: number | null;
  /** The number of the newest complete one. */
  completed: number | null;
  /** The one under way. */
  running: { id: number; startedAt: number } | null;
  /** At most 50, newest first. */
  history: CheckpointStatus[];
}

/** One try at a checkpoint. */
export interface CheckpointStatus {
  id: number;
  /** `abandoned`: a worker left or a group moved, and it was simply taken again. */
  result: 'completed' | 'abandoned' | 'failed';
  startedAt: number;
  durationMs: number;
  /** Everything that a restore of it reads, and the part of that which it added to the store. */
  sizeBytes: number | null;
  uploadedBytes: number | null;
  error: string | null;
}

/** One Redis master. */
export interface RedisStatus {
  /** Host and port, or a socket's path. It holds no credentials. */
  address: string;
  version: string;
  usedBytes: number;
  /** `maxmemory`, or null without a limit. */
  maxBytes: number | null;
  evictionPolicy: string;
  appendOnly: boolean;
  /** Whether it saves snapshots. Null, like `appendFsync`, where `CONFIG` is forbidden. */
  snapshots: boolean | null;
  appendFsync: string | null;
  /** Whether its last write to disk failed. */
  diskFailing: boolean;
  replicas: number;
}

/** One problem, in plain words. */
export interface Finding {
  kind:
    | 'no-worker'
    | 'bottleneck'
    | 'hot-key'
    | 'watermark-held'
    | 'state-growth'
    | 'late-records'
    | 'slow-checkpoints'
    | 'failing-checkpoints'
    | 'failing-connector'
    | 'stuck-keys'
    | 'unsafe-redis';
  /** `critical`: the job does not get on, or its data is at risk now. */
  severity: 'critical' | 'warning';
  /** The id of the node concerned, if there is one. */
  node: string | null;
  /** One sentence that names the problem. */
  title: string;
  /** The figures that show it. */
  detail: string;
  /** What to do. */
  advice: string;
}
