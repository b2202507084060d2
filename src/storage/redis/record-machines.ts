/*
 * The job record is one hash in each shard. It holds four state machines and a few counters, and this file is the one
 * place that lists them: every field, every state, and the script that makes each transition. record-rules.ts asserts
 * what must hold of them. The names of the fields and of the states are stored, so they never change.
 *
 *   GENERATION   Can this shard's data be trusted? Driven by whichever worker recovers the job.
 *   TERM         Which session is the coordinator, and what has it decided? Driven by the workers' polls.
 *   CHECKPOINT   How far has the current checkpoint come? Driven by the coordinator.
 *   STOP         How far has a stop with a savepoint come? Driven by the coordinator, at a client's request.
 *
 * The last three move only while the generation is `running`. A field marked "home" is set only in the home shard.
 */
import type { ScriptName } from './protocol.js';

/** Parses the stored value of a field. A missing field is 0, '' or undefined. */
type Parser<Value> = (stored: Buffer | undefined) => Value;
const number: Parser<number> = (stored) => Number(stored?.toString() ?? 0);
const text: Parser<string> = (stored) => stored?.toString() ?? '';
const bytes: Parser<Buffer | undefined> = (stored) => stored;
const word = <Word extends string>(): Parser<Word> => text as Parser<Word>;

interface Transition<State> {
  readonly from: readonly State[];
  readonly to: State;
  readonly by: ScriptName | 'any script';
  readonly when: string;
  /** It comes with a new generation, term or checkpoint number, and so never lies between two reads of the same one. */
  readonly renumbers?: true;
}

export interface Machine<State extends string> {
  /** What each state means. */
  readonly states: Readonly<Record<State, string>>;
  readonly transitions: readonly Transition<State>[];
}

type Status = '' | 'restoring' | 'checking' | 'running' | 'damaged';
const ANY_STATUS = ['', 'restoring', 'checking', 'running', 'damaged'] as const;

const GENERATION_FIELDS = {
  /** The state of the GENERATION machine. */
  status: word<Status>(),
  /** Rises whenever Redis may have gone back in time. Nothing of an older generation can write. */
  generation: text,
  /** The random id of the recovery that began this generation. Only its holder may take the recovery's steps. */
  token: text,
  /** When the recovering worker last gave a sign of life, in ms by Redis's clock. 0 once it has given up. */
  restoredAt: number,
  /** The identity of the Redis process that this generation runs on. */
  server: text,
  /** The latest generation that found all shards in agreement, or filled them. */
  verified: text,
  /** The generation in which Redis was last filled from a checkpoint, or from nothing. */
  history: text,
  /** This shard's number. The home shard is 0. */
  shard: number,
  /** Counts the writes that another shard may come to depend on. */
  version: number,
  /** A packed list, by shard: the highest `version` of that shard on which this shard depends. */
  heard: bytes,
  /** Home. The hash tags of all shards, separated by spaces. */
  tags: text,
  /** Home. Identifies the job's state from its first start on, in Redis and in the checkpoint store alike. */
  instance: text,
  /** Home. The format that a client must be able to read. The workers' format is in the definition. */
  format: number,
  /** Home. The job's definition, as JSON. */
  definition: text,
  /** Home. The fingerprint of the code that stored the definition. */
  code: text,
  /** Home. JSON, or empty: the last restore after Redis had lost data. */
  lastRestore: text,
};

export const GENERATION: Machine<Status> = {
  states: {
    '': 'Redis does not hold the job, or has lost this shard.',
    restoring: 'The shard is fenced, and its data is being replaced or deleted.',
    checking: 'The shard is fenced with its data kept, while the shards are compared or an upgrade is stored.',
    running: 'Sessions may join and write.',
    damaged: 'A script has found data missing. Nothing runs until a restore.',
  },
  transitions: [
    {
      from: ANY_STATUS,
      to: 'restoring',
      by: 'new-generation',
      when: 'a first start, a restore or a reset begins',
      renumbers: true,
    },
    {
      from: ANY_STATUS,
      to: 'checking',
      by: 'new-generation',
      when: 'a worker finds the shards whole, but after a restart or a failover, or brings an upgrade',
      renumbers: true,
    },
    {
      from: ['restoring', 'checking'],
      to: 'running',
      by: 'restore',
      when: "the action 'finish', in the home shard last",
    },
    {
      from: ['restoring', 'checking', 'running'],
      to: 'damaged',
      by: 'any script',
      when: 'a key or a log entry is missing',
    },
    { from: ['restoring'], to: '', by: 'restore', when: "the action 'drop' deletes the record" },
  ],
};

const TERM_FIELDS = {
  /** Home. The coordinator's session. With this field the TERM machine is `held`, and without it `vacant`. */
  coordinator: text,
  /** Numbers the coordinators of a generation from 1. Another shard has the highest term that it has seen. */
  term: number,
  /** The number of the last write of this term's coordinator, or in term 0 of the recovery. */
  step: number,
  /** Home. Which session should hold each task: see assignment.ts. */
  assignment: bytes,
  /** Home. Rises with every change of `assignment`, so that workers need not read that in every poll. */
  assignmentVersion: number,
  /** Home. The known splits of each source. */
  splits: bytes,
  /** The watermark that each operator was last sent. */
  watermarks: bytes,
  /** Home. The watermark of the slowest split, as text. Empty unless a source limits the drift between its splits. */
  slowest: text,
  /** 1 while the job as a whole has no room, though this shard may have. */
  full: number,
  /**
   * Home. How near bounded input is to its end. The coordinator works this out anew from every survey, and a join or a
   * restore resets it to `running`, so any value may follow any other.
   */
  stage: word<'' | 'running' | 'flushing' | 'finished'>(),
  /** Home. The session that first declared the present input finished, if any. */
  finishedBy: text,
};

export const TERM: Machine<'vacant' | 'held'> = {
  states: {
    vacant: 'No session is the coordinator.',
    held: 'The named session may survey, decide and cut for as long as it exists.',
  },
  transitions: [
    { from: ['vacant'], to: 'held', by: 'poll', when: 'a session polls that may coordinate', renumbers: true },
    {
      from: ['held'],
      to: 'held',
      by: 'poll',
      when: "the coordinator's session has ended, and another polls",
      renumbers: true,
    },
    { from: ['held'], to: 'vacant', by: 'poll', when: 'the coordinator is leaving' },
    { from: ['vacant', 'held'], to: 'vacant', by: 'new-generation', when: 'the term goes back to 0', renumbers: true },
  ],
};

type Phase = '' | 'idle' | 'prepare' | 'upload';

const CHECKPOINT_FIELDS = {
  /** The state of the CHECKPOINT machine. It is always `idle` outside the home shard. */
  phase: word<Phase>(),
  /** Home. The number of the checkpoint last begun. */
  checkpoint: number,
  /** The number of the checkpoint that this shard last cut, ended or was restored from. */
  epoch: number,
  /** The checkpoint for which commits must keep the log entries of the cut, from the cut until its end. Else 0. */
  held: number,
  /** The shard's last cut in this generation, a packed `Cut` of protocol.ts. */
  cut: bytes,
  /** The number of the checkpoint last completed. */
  completed: number,
  /** Counts the writes that changed anything that a checkpoint holds. */
  changes: number,
  /** `changes` at the cut of the last completed checkpoint, or -1 to force one into a new store. */
  checkpointed: number,
  /** A checkpoint with at least this number is wanted soon. */
  wanted: number,
  /** The last checkpoint for which a `durable` request has waited. A restore must not fall back to before it. */
  promised: number,
  /** Home. The output and input that the last completed checkpoint lets go: see `Released` in checkpoint/cut.ts. */
  released: bytes,
  /** Home. `released` as it was right after the last restore. */
  restored: bytes,
  /** Home. Counts the requests to purge the checkpoints of erased data: see worker/coordinator/purger.ts. */
  purgeWanted: number,
  /** Home. The last of those requests that has been served. */
  purged: number,
  /** Home. No checkpoint from this number on may use a base that was scanned for an earlier one. */
  rebase: number,
};

export const CHECKPOINT: Machine<Phase> = {
  states: {
    '': 'There is no record.',
    idle: 'No checkpoint is under way.',
    prepare: 'Owners scan the groups that have no base. Once all have reported, the shards are cut.',
    upload: 'Every shard is cut, and owners upload what came before the cut.',
  },
  transitions: [
    { from: ['idle'], to: 'prepare', by: 'apply-decision', when: 'a checkpoint is due', renumbers: true },
    {
      from: ['prepare'],
      to: 'prepare',
      by: 'cut',
      when: 'all have reported; `deliver` or `commit` may cut first, on a stamp of the new epoch',
    },
    { from: ['prepare'], to: 'upload', by: 'apply-decision', when: 'every shard has answered with its cut' },
    { from: ['upload'], to: 'idle', by: 'apply-decision', when: 'the manifest is stored; this sets `completed`' },
    {
      from: ['prepare', 'upload'],
      to: 'idle',
      by: 'apply-decision',
      when: 'it fails, is abandoned, or a new term begins',
    },
    {
      from: ['', 'idle', 'prepare', 'upload'],
      to: 'idle',
      by: 'new-generation',
      when: 'a generation begins',
      renumbers: true,
    },
  ],
};

type Halt = '' | 'pausing' | 'draining' | 'frozen' | 'stopped';
const ANY_HALT = ['', 'pausing', 'draining', 'frozen', 'stopped'] as const;

const STOP_FIELDS = {
  /**
   * The state of the STOP machine. Other shards get a copy of the home shard's. While it is set, clients are refused.
   */
  halt: word<Halt>(),
  /**
   * Home. JSON, or empty: the request under way. `ask-savepoint` sets it, and `apply-decision` clears it together with
   * storing the outcome. A savepoint without a stop leaves `halt` alone. A stop that `isFinal` cannot be called off.
   */
  savepoint: text,
  /** Home. Each sink is closed once it has the output of this checkpoint, so that it holds none of it back. Else 0. */
  publishing: number,
  /** Home. JSON, or empty: the newest savepoints. */
  savepoints: text,
  /** Home. JSON, or empty: why the last failed request failed. */
  savepointFailure: text,
  /** Home. JSON, or empty: the savepoint that the job was stopped with. */
  stoppedWith: text,
};

/** The states are listed in the order that a final stop goes through them, which the rule `stop-order` relies on. */
export const STOP: Machine<Halt> = {
  states: {
    '': 'The job is not stopping.',
    pausing: 'The splits are taken from their readers, and the backlog gets a moment to shrink.',
    draining: 'Event time is ended, so that all windows and event-time timers fire.',
    frozen: 'No handler runs. The next checkpoint becomes the savepoint.',
    stopped: 'The savepoint is complete, and workers leave.',
  },
  transitions: [
    { from: [''], to: 'pausing', by: 'apply-decision', when: 'the coordinator takes up a request to stop' },
    {
      from: ['pausing'],
      to: 'draining',
      by: 'apply-decision',
      when: 'the request asks for a drain, and has been made final',
    },
    {
      from: ['pausing', 'draining'],
      to: 'frozen',
      by: 'apply-decision',
      when: 'the backlog is done, or its time is up',
    },
    { from: ['frozen'], to: 'stopped', by: 'apply-decision', when: "the savepoint's manifest is stored" },
    {
      from: ['', 'pausing', 'draining'],
      to: 'stopped',
      by: 'apply-decision',
      when: 'Redis has lost the later states, but the store has the savepoint',
    },
    {
      from: ['pausing', 'frozen'],
      to: '',
      by: 'apply-decision',
      when: 'a stop that is not final fails or runs out of time',
    },
    { from: ANY_HALT, to: '', by: 'restore', when: 'the store knows of no final stop', renumbers: true },
    { from: ANY_HALT, to: 'pausing', by: 'restore', when: 'the store knows of a final stop', renumbers: true },
    { from: ANY_HALT, to: 'frozen', by: 'restore', when: 'that stop has taken its last checkpoint', renumbers: true },
  ],
};

/** These belong to no machine. Those up to `fullKeys` measure one shard, for backpressure. */
const COUNTER_FIELDS = {
  /** The bytes in mailboxes, relay logs and stashes. */
  backlog: number,
  /** The bytes in output logs. */
  output: number,
  /** The bytes of dead letters. It is the sum over the fields that begin with `DEAD_LETTER_COUNT_PREFIX`. */
  deadLetterBytes: number,
  /** The job's limit on the bytes of dead letters in all shards. */
  maxDeadLetterBytes: number,
  /** JSON, or empty: how many keys of each operator are full. */
  fullKeys: text,
  /** Home. Counts erasures. When it changes, workers drop the keys of other workers' groups from their metrics. */
  erasures: number,
  /** The generation in which the shard's watches were registered, or empty while it has none: see watched.lua. */
  watched: text,
};

/** With a key group's number, the field that holds 'COUNT BYTES' of its dead letters. Only Lua uses these fields. */
export const DEAD_LETTER_COUNT_PREFIX = 'letters:';

/** Every other field of the job record, with its parser. */
export const RECORD_FIELDS = {
  ...GENERATION_FIELDS,
  ...TERM_FIELDS,
  ...CHECKPOINT_FIELDS,
  ...STOP_FIELDS,
  ...COUNTER_FIELDS,
};

/** The job record of one shard. */
export type JobRecord = { [Field in keyof typeof RECORD_FIELDS]: ReturnType<(typeof RECORD_FIELDS)[Field]> };

/** Whether any number of transitions lead from one state to another within one generation, term or checkpoint. */
export function canReach<State extends string>({ transitions }: Machine<State>, start: State, goal: State): boolean {
  const reached = new Set([start]);
  for (const state of reached) {
    for (const { from, to, renumbers } of transitions) if (!renumbers && from.includes(state)) reached.add(to);
  }
  return reached.has(goal);
}
