import { constants, createGunzip, type Gunzip } from 'node:zlib';
import { SetupError } from '../../../../base/errors.js';
import { codeOf } from '../../fs-errors.js';
import { type ByteStream, CHUNK_BYTES, leadingZeros } from '../storage/stored-file.js';

/**
 * Decompresses all members of a gzip file. Tapes and block devices pad members with zeros, at which zlib stops as if
 * the file had ended, so the data after the zeros gets a new decompressor.
 */
export function gunzipped(source: ByteStream, name: string, growing: boolean): ByteStream {
  const finishFlush = growing ? constants.Z_SYNC_FLUSH : constants.Z_FINISH;
  let gunzip: Gunzip | undefined;
  let closed = false;

  async function* content(): AsyncGenerator<Buffer, undefined> {
    let chunk = await source.next();
    while (chunk && !closed) {
      gunzip = createGunzip({ chunkSize: CHUNK_BYTES, finishFlush });
      const leftOver = pipeInto(gunzip, chunk, source);
      yield* gunzip;
      chunk = leftOver();
      while (chunk && leadingZeros(chunk) === chunk.length) chunk = await source.next();
      chunk = chunk?.subarray(leadingZeros(chunk));
    }
  }

  const chunks = content();
  return {
    async next() {
      try {
        return (await chunks.next()).value;
      } catch (error) {
        if (!codeOf(error).startsWith('Z_')) throw error;
        const problem = codeOf(error) === 'Z_BUF_ERROR' ? 'cut short' : 'damaged';
        const message = `${name} is a gzip file that is ${problem}: put the whole file in its place and run again.`;
        throw new SetupError(message, { cause: error });
      }
    },
    close() {
      closed = true;
      gunzip?.destroy();
    },
  };
}

/**
 * Writes chunks to `gunzip`, one at a time, until it stops consuming them. The returned function gives the unconsumed
 * rest of the last chunk, if any.
 */
function pipeInto(gunzip: Gunzip, first: Buffer, source: ByteStream): () => Buffer | undefined {
  let [last, written] = [first, 0];
  const leftOver = (): Buffer | undefined =>
    written > gunzip.bytesWritten ? last.subarray(gunzip.bytesWritten - written) : undefined;
  const write = (chunk: Buffer | undefined): void => {
    if (!chunk) return void gunzip.end();
    [last, written] = [chunk, written + chunk.length];
    gunzip.write(chunk, (failure) => {
      if (!failure && !gunzip.destroyed && !leftOver()) source.next().then(write, (error) => gunzip.destroy(error));
    });
  };
  write(first);
  return leftOver;
}
