import { checkFormat } from '../../base/encoding/format.js';
import type { LuaInput } from '../../base/encoding/lua-pack.js';
import type { Link } from './link.js';

/**
 * The job record: a hash in each shard that says what state the shard is in. That of the home shard also has the job's
 * definition and the coordinator's decisions. Counters are per shard.
 */
export interface JobRecord {
  /** The format that a client must read. That of the job's workers is in the definition. */
  format: number;
  status: '' | 'checking' | 'restoring' | 'running' | 'damaged';
  /** Rises whenever Redis may have gone back in time. Nothing of an older generation can write. */
  generation: string;
  /** The latest generation that found all shards in agreement, or filled them. */
  verified: string;
  /** The generation in which Redis was last filled from a checkpoint, or from nothing. */
  history: string;
  /** Identifies the job's state from its first start on, in Redis and in the checkpoint store alike. */
  instance: string;
  /** The server that this generation runs on. */
  server: string;
  /** When the worker that is restoring last gave a sign of life. */
  restoredAt: number;
  /** This shard's number, and the hash tags of all, separated by spaces. */
  shard: number;
  tags: string;
  /** Counts the writes that another shard may come to depend on. */
  version: number;
  /** The highest version of each shard that this one depends on. */
  heard: Buffer | undefined;
  definition: string;
  coordinator: string;
  /** Numbers the coordinators of a generation. */
  term: number;
  /** Counts commits that changed anything a checkpoint holds. */
  changes: number;
  /** The bytes in mailboxes, relay logs and stashes, and in output logs. */
  backlog: number;
  output: number;
  /** The bytes that the shard's dead letters take, and the job's bound on those of all shards. */
  deadLetterBytes: number;
  maxDeadLetterBytes: number;
  /** 1 while the job as a whole has no room, though this shard may have. */
  full: number;
  stage: '' | 'running' | 'flushing' | 'finished';
  /** The session that first declared the present input finished, if any. */
  finishedBy: string;
  assignmentVersion: number;
  assignment: Buffer | undefined;
  splits: Buffer | undefined;
  watermarks: Buffer | undefined;
  /** The watermark of the slowest split, as text. */
  slowest: string;
  /** The number of the checkpoint last begun, the one last cut, and the one last completed. */
  checkpoint: number;
  epoch: number;
  completed: number;
  /** A checkpoint with at least this number is wanted soon. */
  wanted: number;
  phase: '' | 'idle' | 'prepare' | 'upload';
  cut: Buffer | undefined;
  /** `changes` as of the last completed checkpoint. */
  checkpointed: number;
  released: Buffer | undefined;
  /** `released` as it was right after the last restore. */
  restored: Buffer | undefined;
  /** How far a stop with a savepoint has come. While it is set, the shard takes nothing from clients. */
  halt: '' | 'pausing' | 'draining' | 'frozen' | 'stopped';
  /** Each sink is closed once when it has the output of this checkpoint, so that it holds none of it back. */
  publishing: number;
  /** JSON, or empty: the request under way, the last failure, the newest savepoints, and the one that stopped the job. */
  savepoint: string;
  savepointFailure: string;
  savepoints: string;
  stoppedWith: string;
  /** JSON, or empty: the last restore after Redis had lost data. */
  lastRestore: string;
}

const NUMBERS = new Set<keyof JobRecord>([
  'format',
  'restoredAt',
  'shard',
  'version',
  'term',
  'full',
  'changes',
  'backlog',
  'output',
  'deadLetterBytes',
  'maxDeadLetterBytes',
  'assignmentVersion',
  'checkpoint',
  'epoch',
  'completed',
  'wanted',
  'checkpointed',
  'publishing',
]);
const BYTES = new Set<keyof JobRecord>(['assignment', 'splits', 'watermarks', 'cut', 'released', 'restored', 'heard']);

export type RawValues = (Buffer | false | null)[];

export function parseRecord<Field extends keyof JobRecord>(
  fields: readonly Field[],
  values: RawValues,
): Pick<JobRecord, Field> {
  const record: Record<string, unknown> = {};
  fields.forEach((field, at) => {
    const value = values[at] || undefined;
    record[field] = BYTES.has(field)
      ? value
      : NUMBERS.has(field)
        ? Number(value?.toString() ?? 0)
        : (value?.toString() ?? '');
  });
  return record as Pick<JobRecord, Field>;
}

export function tagsOf({ tags }: Pick<JobRecord, 'tags'>): string[] {
  return tags === '' ? [] : tags.split(' ');
}

export function flatFields(fields: Partial<JobRecord>): LuaInput[] {
  return Object.entries(fields).flatMap(([field, value]) => (value === undefined ? [] : [field, value]));
}

/** Fields of the job record, with Redis's time, the number of live workers and the end of the last one's lease. */
export type Inspected<Field extends keyof JobRecord> = Pick<JobRecord, Field> & {
  now: number;
  workers: number;
  leasedUntil: number;
};

export async function inspect<Field extends keyof JobRecord>(
  link: Link,
  fields: readonly Field[],
): Promise<Inspected<Field>> {
  const { now, workers, leasedUntil, values } = await link.run('inspect', { fields });
  return { ...parseRecord(fields, values), now, workers, leasedUntil };
}

/** Like `inspect` on the home shard, for a first look: it refuses a job that a newer version has stored. */
export async function inspectJob<Field extends keyof JobRecord>(
  job: string,
  home: Link,
  fields: readonly Field[],
): Promise<Inspected<Field>> {
  const seen = await inspect(home, ['format', ...fields]);
  checkFormat(seen.format, `The job '${job}' in Redis`);
  return seen;
}

/** The reply of HGETALL as a map. The placeholder that keeps a hash from being empty is left out. */
export function pairsOf(flat: Buffer[]): Map<string, Buffer> {
  const pairs = new Map<string, Buffer>();
  for (let at = 0; at < flat.length; at += 2) if (flat[at]!.length > 0) pairs.set(flat[at]!.toString(), flat[at + 1]!);
  return pairs;
}
