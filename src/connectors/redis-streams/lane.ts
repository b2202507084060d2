import { randomUUID } from 'node:crypto';
import type { SinkContext } from '../../streams/sink.js';
import { FENCE, hasHashTag, type RedisClient } from '../redis-connection.js';

// Every script takes the same KEYS: the lane's hash (owner, position, batch, publishing), its list of staged pieces,
// and the stream. Each may run twice, since a Cluster client sends again what went unanswered.

// A piece is entries back to back, each a count of parts and then the parts, every part after its length.
const APPEND = `
local function append(piece, maxLength)
  local at = 1
  while at <= #piece do
    local parts, count = {}, 0
    count, at = struct.unpack('>I4', piece, at)
    for i = 1, count do parts[i], at = struct.unpack('>I4c0', piece, at) end
    redis.call('XADD', KEYS[3], '*', unpack(parts))
  end
  if maxLength ~= '' then redis.call('XTRIM', KEYS[3], 'MAXLEN', '~', maxLength) end
end`;

const MISSING = `return redis.error_reply('STAGING Redis has lost a part of the batch.')`;

// ARGV: the new owner. It may run out of memory, since it is what frees the pieces of an abandoned batch.
const OPEN = `#!lua flags=allow-oom
redis.call('HSET', KEYS[1], 'owner', ARGV[1], 'batch', 0)
if redis.call('HEXISTS', KEYS[1], 'publishing') == 0 then redis.call('UNLINK', KEYS[2]) end
return redis.call('HGET', KEYS[1], 'position')`;

// ARGV: owner, how many pieces are staged already, the piece.
const STAGE = `#!lua
${FENCE}
local staged = redis.call('LLEN', KEYS[2])
if staged < tonumber(ARGV[2]) then ${MISSING} end
if staged == tonumber(ARGV[2]) then redis.call('RPUSH', KEYS[2], ARGV[3]) end`;

// ARGV: owner, how many pieces are staged, the last piece, the batch's number, its position, the length to trim to.
// The first XADD is the only write that Redis can refuse, so it comes first.
const COMMIT = `#!lua
${APPEND}
${FENCE}
if redis.call('HGET', KEYS[1], 'batch') == ARGV[4] then return end
if redis.call('LLEN', KEYS[2]) ~= tonumber(ARGV[2]) then ${MISSING} end
if ARGV[2] == '0' then
  append(ARGV[3], ARGV[6])
else
  redis.call('RPUSH', KEYS[2], ARGV[3])
  redis.call('HSET', KEYS[1], 'publishing', 1)
end
redis.call('HSET', KEYS[1], 'batch', ARGV[4], 'position', ARGV[5])`;

// ARGV: the length to trim to. Returns how many pieces are left. It needs no fence: what it moves is committed.
const PUBLISH = `#!lua flags=allow-oom
${APPEND}
if redis.call('HEXISTS', KEYS[1], 'publishing') == 0 then return 0 end
append(redis.call('LINDEX', KEYS[2], 0) or '', ARGV[1])
redis.call('LTRIM', KEYS[2], 1, -1)
local left = redis.call('LLEN', KEYS[2])
if left == 0 then redis.call('HDEL', KEYS[1], 'publishing') end
return left`;

/** What one script may add, so that it holds Redis for a few milliseconds. */
const PIECE_ENTRIES = 1000;
const PIECE_BYTES = 256 * 1024;

/** Names and values in turn. */
export type Parts = (string | Uint8Array)[];

/**
 * One writer's hold on a lane. A batch of one piece is added by its commit. A larger one is first staged out of
 * sight; its commit makes it final, and it is then moved to the stream piece by piece, by this writer or the next.
 */
export class Lane {
  private readonly keys: string[];
  private readonly owner = randomUUID();
  private batches = 0;
  private writing = false;

  constructor(
    private readonly redis: RedisClient,
    stream: string,
    context: SinkContext,
    private readonly maxLength: number | '',
  ) {
    const lane = `${hasHashTag(stream) ? stream : `{${stream}}`}:keyloom:${context.job}:${context.id}:${context.lane}`;
    this.keys = [lane, `${lane}:staged`, stream];
  }

  /** Fences older writers, finishes what they committed, and returns the stored position. */
  async open(): Promise<string | undefined> {
    const position = (await this.run(OPEN, this.owner)) as string | null;
    await this.publish();
    return position ?? undefined;
  }

  async write(chunks: AsyncIterable<Parts[]>, position: string): Promise<void> {
    // Only `open` clears away the pieces of a failed batch.
    if (this.writing) throw new Error('A write to this lane has failed, so it must be opened again.');
    this.writing = true;
    let staged = 0;
    let piece: Parts[] = [];
    let bytes = 0;
    for await (const entries of chunks) {
      for (const entry of entries) {
        if (piece.length >= PIECE_ENTRIES || bytes >= PIECE_BYTES) {
          await this.run(STAGE, this.owner, staged++, pack(piece, bytes));
          piece = [];
          bytes = 0;
        }
        piece.push(entry);
        bytes += entry.reduce((sum, part) => sum + 4 + Buffer.byteLength(part), 4);
      }
    }
    await this.run(COMMIT, this.owner, staged, pack(piece, bytes), ++this.batches, position, this.maxLength);
    if (staged > 0) await this.publish();
    this.writing = false;
  }

  private async publish(): Promise<void> {
    while ((await this.run(PUBLISH, this.maxLength)) !== 0);
  }

  private run(script: string, ...args: (string | number | Buffer)[]): Promise<unknown> {
    return this.redis.eval(script, this.keys.length, ...this.keys, ...args);
  }
}

function pack(entries: Parts[], bytes: number): Buffer {
  const piece = Buffer.allocUnsafe(bytes);
  let at = 0;
  for (const parts of entries) {
    at = piece.writeUInt32BE(parts.length, at);
    for (const part of parts) {
      const length = typeof part === 'string' ? piece.write(part, at + 4) : part.length;
      if (typeof part !== 'string') piece.set(part, at + 4);
      at = piece.writeUInt32BE(length, at) + length;
    }
  }
  return piece;
}
