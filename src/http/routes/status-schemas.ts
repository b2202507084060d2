import type * as Status from '../../observe/status.js';
import type { SplitLag } from '../../streams/source.js';
import {
  EPOCH_MS,
  flag,
  integer,
  listOf,
  nullable,
  number,
  object,
  oneOf,
  ref,
  type Schema,
  text,
} from '../json-schema.js';

/** A schema for each field of `T`. The name of an optional one ends in `?`. */
type Fields<T> = { [Name in keyof T & string as undefined extends T[Name] ? `${Name}?` : Name]: Schema };

/** An object with exactly the fields of an exported type, so that the two cannot drift apart. */
function objectOf<T>(fields: Fields<T>, description?: string): Schema {
  return object(fields, { description });
}

const WORKER_ID = nullable(text('The id of the worker that has it.'));
const OPERATOR = text('The id of the actor or step.');
const WATERMARK = nullable(number('How far event time has come, in epoch milliseconds.'));

/** `JobStatus` and its parts, by name. */
export const STATUS_SCHEMAS: Record<string, Schema> = {
  Status: objectOf<Status.JobStatus>(
    {
      job: text(),
      at: EPOCH_MS,
      state: oneOf(['absent', 'restoring', 'damaged', 'stopped', 'running', 'finished']),
      bounded: flag('Whether it has sources, and all of them end.'),
      findings: listOf(ref('Finding'), 'What is wrong, worst first. Empty for a healthy job.'),
      current: ref('StatusSample'),
      history: listOf(ref('StatusSample'), 'About the last 10 minutes, oldest first.'),
      maxBacklogBytes: number('Sources pause while the backlog or the undelivered output is over this.'),
      nodes: listOf(ref('NodeStatus'), 'Sources first, then steps, then sinks.'),
      edges: listOf(
        objectOf<Status.JobStatus['edges'][number]>({ from: text(), to: text(), kind: oneOf(['stream', 'send']) }),
        'Between node ids. There may be cycles.',
      ),
      workers: listOf(ref('WorkerStatus')),
      crashes: nullable(
        objectOf<NonNullable<Status.JobStatus['crashes']>>(
          {
            count: integer('Workers that died together count once.'),
            lastAt: EPOCH_MS,
            cause: nullable(text('Why one of them died.')),
            node: nullable(text('The id of the source, step or sink that it was running.')),
            work: nullable(text('Which handler, key or record that was.')),
          },
          'Workers that have died in the last 5 minutes, unless the cause has become a dead letter since.',
        ),
      ),
      keyGroups: listOf(ref('KeyGroupStatus'), 'Every key group, in order.'),
      hotKeys: listOf(ref('HotKey'), 'At most 20, hottest first. Estimated from a sample.'),
      stuckKeys: listOf(ref('StuckKeys'), 'Keys whose handler the running code lacks, or whose state it cannot read.'),
      splits: listOf(ref('SplitStatus'), 'At most 200, those that are being read first.'),
      checkpoints: ref('CheckpointsStatus'),
      deadLetters: integer('How many the job holds.'),
      deadLetterBytes: number('About what they take in Redis.'),
      maxDeadLetterBytes: nullable(number('Sources pause while deadLetterBytes is over this.')),
      lastRestore: nullable(ref('RestoreNotice')),
      redis: listOf(ref('RedisStatus'), 'The masters that hold the job.'),
    },
    'Shares run from 0 to 1, and null means unknown or not applicable. Rates, shares and latencies cover about the last 10 s. Totals are sums over the running workers since each started.',
  ),
  Finding: objectOf<Status.Finding>({
    kind: text('Such as bottleneck or hot-key.'),
    severity: oneOf(['critical', 'warning']),
    node: nullable(text('The id of the source, step or sink concerned.')),
    title: text(),
    detail: text(),
    advice: text(),
  }),
  RestoreNotice: objectOf<Status.RestoreNotice>(
    {
      at: EPOCH_MS,
      checkpoint: nullable(integer('Null if there was none, and the job started from the beginning.')),
      checkpointAt: nullable(EPOCH_MS),
      detail: text('What may have been lost or repeated.'),
    },
    'The last time that Redis had lost data of the job.',
  ),
  StatusSample: objectOf<Status.StatusSample>({
    at: EPOCH_MS,
    readPerSecond: number('Records read from sources.'),
    processedPerSecond: number('Records and messages handled by all steps together, once for each step and attempt.'),
    busiestStepPerSecond: nullable(
      number('Records and messages taken by the step that takes the most, without retries.'),
    ),
    deliveredPerSecond: number('Records delivered to sinks.'),
    latency: nullable(ref('Latency')),
    worstLatency: nullable(
      objectOf<NonNullable<Status.StatusSample['worstLatency']>>(
        { p50Ms: number(), p99Ms: number(), node: text('The id of the node with the highest p99Ms.') },
        'The highest median and the highest 99th percentile of any node.',
      ),
    ),
    backlogBytes: number('Messages that wait to be handled.'),
    outputBytes: number('Output that waits for a checkpoint or a sink.'),
    stateBytes: number('The memory that state takes in Redis.'),
  }),
  Latency: objectOf<Status.Latency>(
    { p50Ms: number(), p99Ms: number() },
    'How long records took from entering the job.',
  ),
  SplitLag: objectOf<SplitLag>(
    { amount: number(), unit: oneOf(['records', 'bytes']), 'total?': number('The size of the whole split.') },
    'What is unread.',
  ),
  NodeStatus: objectOf<Status.NodeStatus>({
    id: text(),
    kind: oneOf(['source', 'step', 'sink'], 'An actor counts as a step.'),
    label: text('For people, such as actor or window.'),
    eventTime: flag('Whether its records have event time.'),
    waitsForCheckpoints: flag('Whether it is a sink that gets output only once a checkpoint holds it.'),
    inPerSecond: number(),
    outPerSecond: number(),
    recordsIn: number(),
    recordsOut: number(),
    busy: number('The share of time that it works, on the worker where that is highest.'),
    backpressure: number('The share of time that a source is paused because the job is full.'),
    waitingBytes: number("A step's estimated part of the backlog, or a sink's undelivered output."),
    watermark: WATERMARK,
    latency: nullable(ref('Latency')),
    lag: nullable(ref('SplitLag')),
    splits: nullable(objectOf<NonNullable<Status.NodeStatus['splits']>>({ total: integer(), done: integer() })),
    latePerSecond: number(),
    lateRecords: number(),
    retriesPerSecond: number(),
    retries: number(),
    timersPerSecond: number(),
    deadLetters: number('Made here, whether or not they are still held.'),
    state: nullable(ref('StateGrowth')),
    error: nullable(text('Why a split of this source, or this sink, is being opened again.')),
    progress: nullable(text('One of idle, keeping-up, catching-up, falling-behind and failing.')),
    oldestWaitingMs: nullable(number('The age of the oldest message that waits for a step or a sink.')),
    longestQueue: nullable(ref('KeyQueue')),
    failingKeys: nullable(
      objectOf<NonNullable<Status.NodeStatus['failingKeys']>>(
        { count: integer(), worst: ref('KeyQueue') },
        'Keys that have been failing for a while, and are still retried.',
      ),
    ),
    recentRetries: nullable(ref('RecentFailures')),
    recentDeadLetters: nullable(ref('RecentFailures')),
  }),
  KeyQueue: objectOf<Status.KeyQueue>(
    {
      key: nullable(text('Cut short after 200 characters. Null for mapAsync.')),
      messages: integer('The slow or failing one included.'),
      bytes: number('What they add to the backlog.'),
      failures: integer('How often its first message, or one of its timers, has failed.'),
      error: nullable(text('The last of those errors.')),
    },
    'What waits for one key.',
  ),
  RecentFailures: objectOf<Status.RecentFailures>(
    {
      count: integer(),
      share: number('Of the attempts, or for dead letters of the work that was finished.'),
      error: text('The latest example of the commonest error.'),
      key: nullable(text('The key of that example.')),
    },
    'Failures in the last 10 s. Where little happens, dead letters are counted among the last 20 outcomes of the past hour.',
  ),
  StateGrowth: objectOf<Status.StateGrowth>({
    withoutTtl: listOf(text(), "The pieces of state that only the job's own code ever removes."),
    grownBytes: number('The net change since the workers started. It may be negative.'),
    growthPerSecond: number('In bytes, over the last 5 minutes.'),
  }),
  WorkerStatus: objectOf<Status.WorkerStatus>(
    {
      id: text('Its session, which changes when it joins again.'),
      host: text(),
      pid: integer(),
      startedAt: EPOCH_MS,
      reportedAt: EPOCH_MS,
      coordinator: flag('Whether it assigns work and leads checkpoints.'),
      keyGroups: listOf(integer(), 'The key groups that it owns.'),
      splits: integer('How many it reads.'),
      sinks: listOf(text(), 'The ids of those that it writes to.'),
      processedPerSecond: number(),
      busy: number('The share of time that its event loop is not idle.'),
      eventLoopDelayMs: number('The longest recent one.'),
      heapBytes: number(),
      heapLimitBytes: number(),
      rssBytes: number(),
      cacheBytes: number(),
      cacheHitShare: nullable(number()),
    },
    'One that has only just joined has an empty host, and its numbers are 0.',
  ),
  KeyGroupStatus: objectOf<Status.KeyGroupStatus>({
    keyGroup: integer(),
    worker: WORKER_ID,
    perSecond: number('Its records and messages.'),
    waitingFrames: integer('In its mailbox.'),
    stateBytes: number(),
  }),
  HotKey: objectOf<Status.HotKey>({
    operator: OPERATOR,
    key: text('Cut short after 200 characters.'),
    keyGroup: integer('Its key group.'),
    perSecond: number(),
    share: number("Of the step's records."),
    waiting: integer('How many of its messages wait for an earlier one, that one included.'),
  }),
  StuckKeys: objectOf<Status.StuckKeys>({
    operator: OPERATOR,
    keys: integer(),
    reason: text('Why one of them waits.'),
    'damagedKey?': text("If their stored state cannot be decoded, that one's key."),
  }),
  SplitStatus: objectOf<Status.SplitStatus>({
    source: text(),
    split: text(),
    state: oneOf(['waiting', 'active', 'idle', 'done']),
    worker: WORKER_ID,
    records: integer('Since the job began.'),
    perSecond: number(),
    lag: nullable(ref('SplitLag')),
    watermark: WATERMARK,
    quietMs: number('For how long its reader has found nothing new.'),
    unansweredMs: number('For how long a call to open or read it has been pending.'),
  }),
  CheckpointsStatus: objectOf<Status.CheckpointsStatus>({
    everyMs: nullable(number('Null for a job that takes none.')),
    completed: nullable(integer('The number of the newest complete one.')),
    running: nullable(
      objectOf<NonNullable<Status.CheckpointsStatus['running']>>({ id: integer(), startedAt: EPOCH_MS }),
    ),
    history: listOf(ref('CheckpointStatus'), 'At most 50, newest first.'),
  }),
  CheckpointStatus: objectOf<Status.CheckpointStatus>({
    id: integer(),
    result: oneOf(['completed', 'abandoned', 'failed']),
    startedAt: EPOCH_MS,
    durationMs: number(),
    bytes: nullable(number('Everything that a restore of it reads.')),
    uploadedBytes: nullable(number('The part of that which it added to the store.')),
    error: nullable(text()),
  }),
  RedisStatus: objectOf<Status.RedisStatus>({
    address: text('Without credentials.'),
    version: text(),
    usedBytes: number('By this job and everything else.'),
    maxBytes: nullable(number('Its maxmemory.')),
    hidesLimit: flag('Whether it does not tell its maxmemory. maxBytes is then null, though there is a limit.'),
    evictionPolicy: text(),
    appendOnly: flag(),
    snapshots: nullable(flag('Whether it saves any. Null, like appendFsync, where CONFIG is forbidden.')),
    appendFsync: nullable(text()),
    diskFailing: flag('Whether its last write to disk failed.'),
    replicas: integer('How many are connected.'),
  }),
};
