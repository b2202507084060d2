import { Command, type Redis } from 'ioredis';
import { ByteWriter } from '../../base/encoding/byte-writer.js';
import { type LuaInput, writeForLua } from '../../base/encoding/lua-pack.js';
import type { Script } from './scripts.js';

/** Room for the line that gives the size of the packed arguments. */
const SIZE_LINE_BYTES = 16;
const LINE_END = Buffer.from('\r\n');

/** A pool of writers whose requests have been answered. A new buffer for each commit would cost page faults and GC. */
const idle: ByteWriter[] = [];
const MAX_IDLE = 4;
const MAX_IDLE_BYTES = 16 * 1024 * 1024;

/** A command that is already encoded as RESP, which spares ioredis a copy. */
class WrittenCommand extends Command {
  constructor(private readonly bytes: Buffer) {
    super('evalsha', []);
  }

  override toWritable(): Buffer {
    return this.bytes;
  }
}

/** One call of a script, packed once however often it is sent. */
export class ScriptRequest {
  readonly packed: Buffer;
  private readonly writer = idle.pop() ?? new ByteWriter();
  private readonly written: Buffer;
  private sends = 0;

  constructor(
    private readonly script: Script,
    private readonly keys: string[],
    args: LuaInput,
  ) {
    const { writer } = this;
    const words = ['EVALSHA', script.sha, String(keys.length), ...keys];
    const head = `*${words.length + 1}\r\n${words.map((word) => `$${Buffer.byteLength(word)}\r\n${word}\r\n`).join('')}`;
    const packedAt = Buffer.byteLength(head) + SIZE_LINE_BYTES;
    writer.end = 0;
    writer.skip(packedAt);
    writeForLua(writer, args);
    const packedBytes = writer.end - packedAt;
    writer.copy(LINE_END);
    const front = `${head}$${packedBytes}\r\n`;
    const start = packedAt - Buffer.byteLength(front);
    writer.bytes.write(front, start);
    this.packed = writer.bytes.subarray(packedAt, packedAt + packedBytes);
    this.written = writer.bytes.subarray(start, writer.end);
  }

  /** Once this has succeeded, the request must not be used again. */
  async send(redis: Redis): Promise<Buffer> {
    const { script, keys, packed, writer } = this;
    this.sends++;
    const reply = await (redis.sendCommand(new WrittenCommand(this.written)) as Promise<unknown>).catch(
      (error: Error) => {
        if (!error.message.startsWith('NOSCRIPT')) throw error;
        return redis.callBuffer('EVAL', script.source, keys.length, ...keys, packed);
      },
    );
    // Reuse the buffer only after a single, answered send. An earlier connection may still be writing from it.
    if (this.sends === 1 && idle.length < MAX_IDLE && writer.bytes.length <= MAX_IDLE_BYTES) idle.push(writer);
    return reply as Buffer;
  }
}
