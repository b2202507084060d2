import { randomUUID } from 'node:crypto';
import type { SinkContext } from '../../streams/sink.js';
import { FENCE, hasHashTag, type RedisClient } from '../redis-connection.js';

// Every script takes these keys:
// - lane: a hash with `owner` (the newest writer's token), `position`, `batch` (the number of that writer's last
//   committed batch) and `publishing` (set while staged pieces are committed but not yet in the stream).
// - staged: the list of staged pieces.
// - stream: the user's stream.
// Every script is safe to repeat, since a Cluster client resends an unanswered command.
const NAMED_KEYS = 'local laneKey, stagedKey, streamKey = KEYS[1], KEYS[2], KEYS[3]';

// Defines `append`, which adds a piece's entries to the stream. A piece is entries back to back. Each entry is a count
// of parts and then the parts, each prefixed with its length. Counts and lengths are 32-bit big-endian. A `maxLength`
// of '' means no trimming.
const APPEND = `
local function append(piece, maxLength)
  local at = 1
  while at <= #piece do
    local parts, count = {}, 0
    count, at = struct.unpack('>I4', piece, at)
    for i = 1, count do parts[i], at = struct.unpack('>I4c0', piece, at) end
    redis.call('XADD', streamKey, '*', unpack(parts))
  end
  if maxLength ~= '' then redis.call('XTRIM', streamKey, 'MAXLEN', '~', maxLength) end
end`;

const MISSING = `return redis.error_reply('STAGING Redis has lost a part of the batch.')`;

// Makes the caller the owner, and returns the stored position. It runs even at `maxmemory`, since it is what frees the
// pieces of an abandoned batch.
const OPEN = `#!lua flags=allow-oom
${NAMED_KEYS}
local owner = ARGV[1]
redis.call('HSET', laneKey, 'owner', owner, 'batch', 0)
if redis.call('HEXISTS', laneKey, 'publishing') == 0 then redis.call('UNLINK', stagedKey) end
return redis.call('HGET', laneKey, 'position')`;

// Stages one piece. `pieceIndex` is how many pieces were staged before it.
const STAGE = `#!lua
${FENCE}
${NAMED_KEYS}
local pieceIndex, piece = tonumber(ARGV[2]), ARGV[3]
local staged = redis.call('LLEN', stagedKey)
if staged < pieceIndex then ${MISSING} end
if staged == pieceIndex then redis.call('RPUSH', stagedKey, piece) end`;

// Commits a batch with its position. Redis does not roll a failed script back, and the first XADD is the only write
// that can fail, so it comes before the others.
const COMMIT = `#!lua
${NAMED_KEYS}
${APPEND}
${FENCE}
local stagedCount, lastPiece, batch, position, maxLength = tonumber(ARGV[2]), ARGV[3], ARGV[4], ARGV[5], ARGV[6]
if redis.call('HGET', laneKey, 'batch') == batch then return end
if redis.call('LLEN', stagedKey) ~= stagedCount then ${MISSING} end
if stagedCount == 0 then
  append(lastPiece, maxLength)
else
  redis.call('RPUSH', stagedKey, lastPiece)
  redis.call('HSET', laneKey, 'publishing', 1)
end
redis.call('HSET', laneKey, 'batch', batch, 'position', position)`;

// Moves one piece to the stream, and returns how many are left. It needs no fence, since the pieces are committed.
const PUBLISH = `#!lua flags=allow-oom
${NAMED_KEYS}
${APPEND}
local maxLength = ARGV[1]
if redis.call('HEXISTS', laneKey, 'publishing') == 0 then return 0 end
append(redis.call('LINDEX', stagedKey, 0) or '', maxLength)
redis.call('LTRIM', stagedKey, 1, -1)
local left = redis.call('LLEN', stagedKey)
if left == 0 then redis.call('HDEL', laneKey, 'publishing') end
return left`;

/**
 * The limits of a piece, which is what one script adds. They keep Redis from blocking for more than a few milliseconds.
 */
const PIECE_ENTRIES = 1000;
const PIECE_BYTES = 256 * 1024;

/** One entry's alternating field names and values. */
export type EntryParts = (string | Uint8Array)[];

/**
 * Writes one lane. A batch that fits one piece is added to the stream by its commit. A larger batch is first staged in
 * a list. Its commit makes it final, and this writer or the next then moves it to the stream piece by piece.
 */
export class StreamLaneWriter {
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

  /** Fences older writers, publishes what they committed, and returns the stored position. */
  async open(): Promise<string | undefined> {
    const position = (await this.run(OPEN, this.owner)) as string | null;
    await this.publish();
    return position ?? undefined;
  }

  async write(chunks: AsyncIterable<EntryParts[]>, position: string): Promise<void> {
    // `writing` stays true after a failed write, since only `open` deletes the staged pieces of that batch.
    if (this.writing) throw new Error('A write to this lane has failed, so it must be opened again.');
    this.writing = true;
    let staged = 0;
    let piece: EntryParts[] = [];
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

function pack(entries: EntryParts[], bytes: number): Buffer {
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
