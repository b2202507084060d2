import { randomUUID } from 'node:crypto';
import { FENCE, type RedisClient } from '../redis-connection.js';
import { NO_ENTRY, PAGE } from '../redis-streams/entries.js';

/** A job as it was when it was taken from the queue. */
export interface TakenJob {
  id: string;
  /** The job's creation time and attempt count. Tells it from another job with the same id, and from its own retry. */
  run: string;
  name: string;
  timestamp: string;
  /** JSON text, as the producer wrote it. */
  data: string;
}

export interface JournalEntry extends TakenJob {
  /** The entry's id in the journal stream. */
  position: string;
}

// Every script takes these keys:
// - reader: a hash with `owner` (the newest reader's token), `instance` and `covered` (the last position that a
//   checkpoint covers).
// - journal: the stream of entries.
// - taken: a hash from the id of each journaled job to its run.
// Every script is idempotent, since a Cluster client resends an unanswered command.
const NAMED_KEYS = 'local readerKey, journalKey, takenKey = KEYS[1], KEYS[2], KEYS[3]';

// Makes the caller the owner. Returns the position that a checkpoint is known to cover.
const OPEN = `#!lua flags=allow-oom
${NAMED_KEYS}
local owner, instance, position = ARGV[1], ARGV[2], ARGV[3]
if redis.call('HGET', readerKey, 'instance') ~= instance then redis.call('HSET', readerKey, 'covered', '${NO_ENTRY}') end
redis.call('HSET', readerKey, 'owner', owner, 'instance', instance)
-- This XADD succeeds only if Redis has lost data. New ids then follow the position, whatever Redis's clock says.
if redis.pcall('XADD', journalKey, position, '', '') == position then redis.call('XDEL', journalKey, position) end
return redis.call('HGET', readerKey, 'covered')`;

// ARGV: the owner, then five values for each job. Returns how many of the jobs were in the journal already. Like the
// other writing scripts it runs even at `maxmemory`, because a queue that has filled Redis can only shrink by being
// read.
const ADD = `#!lua flags=allow-oom
${FENCE}
${NAMED_KEYS}
local known = 0
for i = 2, #ARGV, 5 do
  local id, run, name, timestamp, data = unpack(ARGV, i, i + 4)
  if redis.call('HGET', takenKey, id) == run then
    known = known + 1
  else
    redis.call('XADD', journalKey, '*', 'id', id, 'run', run, 'name', name, 'timestamp', timestamp, 'data', data)
    redis.call('HSET', takenKey, id, run)
  end
end
return known`;

// Returns one page of the entries after the position `after`, up to and including `last`.
const READ = `#!lua flags=no-writes
${PAGE}
${FENCE}
${NAMED_KEYS}
local after, last = ARGV[2], ARGV[3]
return (page(journalKey, after, last))`;

// ARGV: the owner, then job ids. Returns the ids that have no entry.
const MISSING = `#!lua flags=no-writes
${FENCE}
${NAMED_KEYS}
local missing = {}
for i = 2, #ARGV do
  local id = ARGV[i]
  if redis.call('HEXISTS', takenKey, id) == 0 then missing[#missing + 1] = id end
end
return missing`;

// Records that a checkpoint covers the journal up to a position.
const COVER = `#!lua flags=allow-oom
${FENCE}
${NAMED_KEYS}
local position = ARGV[2]
redis.call('HSET', readerKey, 'covered', position)`;

// ARGV: the owner, then three values for each entry to remove.
const REMOVE = `#!lua flags=allow-oom
${FENCE}
${NAMED_KEYS}
for i = 2, #ARGV, 3 do
  local position, id, run = unpack(ARGV, i, i + 2)
  redis.call('XDEL', journalKey, position)
  if redis.call('HGET', takenKey, id) == run then redis.call('HDEL', takenKey, id) end
end`;

/**
 * Makes a queue replayable: a Redis stream of the jobs that were taken and are not yet completed, in the order taken. A
 * job is appended once, however often BullMQ delivers it. The journal is in the queue's Redis and Cluster slot, so a
 * failover or data loss affects both alike.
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

  /** Returns the next page of entries after the position `after`, up to and including `last`. */
  async read(after: string, last = '+'): Promise<JournalEntry[]> {
    const entries = await this.run<[string, string[]][]>(READ, [after, last]);
    return entries.map(([position, [, id = '', , run = '', , name = '', , timestamp = '', , data = '']]) => {
      return { position, id, run, name, timestamp, data };
    });
  }

  /** Returns the job ids among `ids` that have no entry. */
  missing(ids: string[]): Promise<string[]> {
    return this.run(MISSING, ids);
  }

  /** Records that a checkpoint covers all entries up to and including `position`. */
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
