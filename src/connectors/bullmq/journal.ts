import { randomUUID } from 'node:crypto';
import { FENCE, type RedisClient } from '../redis-connection.js';
import { NO_ENTRY, PAGE } from '../redis-streams/entries.js';

/** A job as it was when it was taken from the queue. */
export interface TakenJob {
  id: string;
  /** Tells this job from another that has the same id before or after it, and from a rerun of it. */
  run: string;
  name: string;
  timestamp: string;
  /** JSON, as the producer wrote it. */
  data: string;
}

export interface JournalEntry extends TakenJob {
  position: string;
}

// Every script takes the same KEYS: a hash (owner, instance, covered), the stream of entries, and a hash from the id
// of each job in that stream to its run. Each may run twice.

// ARGV: the new owner, the job's instance, its position. Returns the position that a checkpoint is known to cover.
const OPEN = `#!lua flags=allow-oom
if redis.call('HGET', KEYS[1], 'instance') ~= ARGV[2] then redis.call('HSET', KEYS[1], 'covered', '${NO_ENTRY}') end
redis.call('HSET', KEYS[1], 'owner', ARGV[1], 'instance', ARGV[2])
-- This succeeds only if Redis has lost data. New entries then follow the position, whatever its clock says.
if redis.pcall('XADD', KEYS[2], ARGV[3], '', '') == ARGV[3] then redis.call('XDEL', KEYS[2], ARGV[3]) end
return redis.call('HGET', KEYS[1], 'covered')`;

// ARGV: owner, and then id, run, name, timestamp and data of each job. Returns how many were here already.
// It may run out of memory, like the others, because a queue that has filled Redis can shrink only through here.
const ADD = `#!lua flags=allow-oom
${FENCE}
local known = 0
for i = 2, #ARGV, 5 do
  if redis.call('HGET', KEYS[3], ARGV[i]) == ARGV[i + 1] then
    known = known + 1
  else
    redis.call('XADD', KEYS[2], '*', 'id', ARGV[i], 'run', ARGV[i + 1], 'name', ARGV[i + 2],
      'timestamp', ARGV[i + 3], 'data', ARGV[i + 4])
    redis.call('HSET', KEYS[3], ARGV[i], ARGV[i + 1])
  end
end
return known`;

// ARGV: owner, the position to read after, the last one to read.
const READ = `#!lua flags=no-writes
${PAGE}
${FENCE}
return (page(KEYS[2], ARGV[2], ARGV[3]))`;

// ARGV: owner, job ids. Returns those that have no entry.
const MISSING = `#!lua flags=no-writes
${FENCE}
local missing = {}
for i = 2, #ARGV do
  if redis.call('HEXISTS', KEYS[3], ARGV[i]) == 0 then missing[#missing + 1] = ARGV[i] end
end
return missing`;

// ARGV: owner, position.
const COVER = `#!lua flags=allow-oom
${FENCE}
redis.call('HSET', KEYS[1], 'covered', ARGV[2])`;

// ARGV: owner, and then position, id and run of each entry.
const REMOVE = `#!lua flags=allow-oom
${FENCE}
for i = 2, #ARGV, 3 do
  redis.call('XDEL', KEYS[2], ARGV[i])
  if redis.call('HGET', KEYS[3], ARGV[i + 1]) == ARGV[i + 2] then redis.call('HDEL', KEYS[3], ARGV[i + 1]) end
end`;

/**
 * What makes a queue replayable: the jobs that were taken and are not completed yet, in the order taken. A job
 * enters once, however often BullMQ hands it out. The journal lies in the queue's Redis and so shares its fate.
 */
export class Journal {
  private readonly keys: string[];
  private readonly owner = randomUUID();

  constructor(
    private readonly redis: RedisClient,
    keyFor: (part: string) => string,
  ) {
    this.keys = ['reader', 'journal', 'taken'].map(keyFor);
  }

  /** Fences older readers, and returns the last position given to `cover`. */
  open(instance: string, position: string): Promise<string> {
    return this.run(OPEN, [instance, position]);
  }

  /** Returns how many of the jobs were in the journal already. */
  add(jobs: TakenJob[]): Promise<number> {
    return this.run(
      ADD,
      jobs.flatMap(({ id, run, name, timestamp, data }) => [id, run, name, timestamp, data]),
    );
  }

  /** The next few entries. */
  async read(after: string, last = '+'): Promise<JournalEntry[]> {
    const entries = await this.run<[string, string[]][]>(READ, [after, last]);
    return entries.map(([position, [, id = '', , run = '', , name = '', , timestamp = '', , data = '']]) => {
      return { position, id, run, name, timestamp, data };
    });
  }

  missing(ids: string[]): Promise<string[]> {
    return this.run(MISSING, ids);
  }

  cover(position: string): Promise<void> {
    return this.run(COVER, [position]);
  }

  remove(entries: JournalEntry[]): Promise<void> {
    return this.run(
      REMOVE,
      entries.flatMap(({ position, id, run }) => [position, id, run]),
    );
  }

  private run<R>(script: string, args: string[]): Promise<R> {
    return this.redis.eval(script, this.keys.length, ...this.keys, this.owner, ...args) as Promise<R>;
  }
}
