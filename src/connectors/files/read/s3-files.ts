import picomatch from 'picomatch';
import { SetupError } from '../../../errors.js';
import { Bucket, explainedS3Error } from '../../../s3/bucket.js';
import { isDenial, parseS3Address } from '../../../s3/client.js';
import type { S3Options } from '../../../s3/options.js';
import { isHidden, type Listing } from './listing.js';
import { CHUNK_BYTES, inChunks, RewrittenError, type StoredFile } from './stored-file.js';

/** Objects are read in ranges, so that no request stays open while the job is held back. */
const RANGE_BYTES = 64 * CHUNK_BYTES;

/** The object at an address, or else those under it as a folder, or else those that match it as a glob. */
export async function listObjects(address: string, s3: S3Options | undefined, starting: boolean): Promise<Listing> {
  const { bucket: name, key } = parseS3Address(address);
  const addressOf = (found: string): string => `s3://${name}/${found}`;
  const bucket = await Bucket.connect(name, s3);
  const under = async (prefix: string, matches: (rest: string) => boolean): Promise<string[]> => {
    const files: string[] = [];
    for await (const found of bucket.keys(prefix)) {
      if (!found.endsWith('/') && matches(found.slice(prefix.length))) files.push(addressOf(found));
    }
    return files;
  };
  try {
    const isFolder = key === '' || key.endsWith('/');
    const unlessFolder = async (error: unknown): Promise<void> => {
      // The rights to `logs/*` do not cover asking whether `logs` is an object.
      if (!isDenial(error) || (await bucket.firstKey(`${key}/`)) === undefined) throw error;
    };
    if (!isFolder && (await bucket.head(key).catch(unlessFolder))) return { kind: 'file', files: [addressOf(key)] };
    const files = await under(isFolder ? key : `${key}/`, (rest) => !rest.split('/').some(isHidden));
    const wildcard = key.search(/[*?[{]/);
    if (files.length > 0 || wildcard < 0) return { kind: 'folder', files };
    const prefix = key.slice(0, key.lastIndexOf('/', wildcard) + 1);
    return { kind: 'glob', files: await under(prefix, picomatch(key.slice(prefix.length))) };
  } catch (error) {
    throw explainedS3Error(error, `${address} cannot be read`, starting);
  } finally {
    bucket.close();
  }
}

export async function openObject(address: string, s3: S3Options | undefined): Promise<StoredFile | undefined> {
  const { bucket: name, key } = parseS3Address(address);
  const bucket = await Bucket.connect(name, s3);
  const fail = (error: unknown): never => {
    throw explainedS3Error(error, `${address} cannot be read`, false);
  };
  const head = await bucket.head(key).catch((error) => {
    bucket.close();
    return fail(error);
  });
  if (!head) return void bucket.close();

  const fetchRange = async (start: number, length: number): Promise<Buffer> => {
    const end = Math.min(start + length, head.size);
    const range = await bucket.get(key, [start, end]).catch(fail);
    if (!range || range.etag !== head.etag) throw new RewrittenError(address);
    if (range.bytes.length !== end - start) throw new SetupError(`The store of ${address} does not serve byte ranges.`);
    return range.bytes;
  };

  return {
    name: address,
    stamp: async () => head.etag,
    size: async () => head.size,
    bytesFrom(start) {
      let offset = start;
      return inChunks(async () => {
        if (offset >= head.size) return undefined;
        // The first range is small, since it is often read only to check a fingerprint.
        const range = await fetchRange(offset, offset === start ? CHUNK_BYTES : RANGE_BYTES);
        offset += range.length;
        return range;
      });
    },
    close: async () => bucket.close(),
  };
}
