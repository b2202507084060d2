/*
 * The storage/s3 folder is Keyloom's access to S3 and compatible stores, for checkpoints, savepoints and the file
 * connectors. `client.ts` parses addresses, creates the AWS SDK's client and explains its errors. `Bucket` makes the
 * requests, and hides the ways in which stores differ: checksums, throttling, and what a status of 403 or 404 means.
 *
 * - Only this folder imports the SDK, and only on first use.
 * - An object is reported as absent only if the store has said so. A proxy's page, a missing bucket or a truncated
 *   reply is an error, since a restore must not take any of them for an empty store.
 * - An object appears whole or not at all, and the store verifies the MD5 of each write.
 * - Every request ends: it has the caller's signal or a timeout, and a silent connection is dropped.
 */
import { createHash } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { counted } from '../../base/describe.js';
import { isSetupError, SetupError } from '../../base/errors.js';
import { connectS3, isDenial, type S3Connection, s3Reason, statusOf } from './client.js';
import type { S3Options } from './options.js';

/** The timeout of a request that is given no signal. Such a request and its reply are at most a few mebibytes. */
const REQUEST_TIMEOUT_MS = 120_000;
/** Every part of an upload but the last must have 5 MiB, and some stores want them all of one size. */
const PART_BYTES = 8 * 1024 * 1024;
const KEYS_PER_DELETE = 1000;
/** How often to try when a request fails after its status of 200, which the SDK does not retry. */
const ATTEMPTS = 3;
/**
 * R2 and Google Cloud Storage allow one write a second to a key. The SDK's own retries may all fall within that second.
 */
const THROTTLED_PAUSE_MS = 1000;
const THROTTLED_ATTEMPTS = 6;

/** The checksum that every store verifies. A bucket with Object Lock refuses an object without a checksum. */
const md5 = (bytes: Uint8Array | string): string => createHash('md5').update(bytes).digest('base64');

/** The few requests that checkpoints and the file connectors make of one bucket. */
export class Bucket {
  constructor(
    private readonly s3: S3Connection,
    private readonly name: string,
  ) {}

  static async connect(name: string, options: S3Options | undefined): Promise<Bucket> {
    return new Bucket(await connectS3(options), name);
  }

  /** Lists the keys that begin with `prefix`, in sorted order. */
  async *keys(prefix: string, signal?: AbortSignal, keysPerPage?: number): AsyncGenerator<string, undefined> {
    for await (const { key } of this.objects(prefix, signal, keysPerPage)) yield key;
  }

  /** Like `keys`, with each object's ETag. */
  async *objects(
    prefix: string,
    signal?: AbortSignal,
    keysPerPage?: number,
  ): AsyncGenerator<{ key: string; etag: string | undefined }, undefined> {
    let token: string | undefined;
    do {
      const request = { Bucket: this.name, Prefix: prefix, ContinuationToken: token, MaxKeys: keysPerPage };
      const page = await this.s3.client.send(new this.s3.sdk.ListObjectsV2Command(request), withTimeout(signal));
      // The SDK parses any reply with status 200, such as a proxy's page, as an empty list.
      if ((page.IsTruncated ?? page.Name) === undefined) throw new Error("the server's answer is no list of objects");
      for (const { Key, ETag } of page.Contents ?? []) yield { key: Key!, etag: ETag };
      token = page.IsTruncated ? page.NextContinuationToken : undefined;
      if (page.IsTruncated && !token) throw new Error('the server cut the list short and gave no way to go on');
    } while (token);
  }

  async firstKey(prefix: string, signal?: AbortSignal): Promise<string | undefined> {
    return (await this.keys(prefix, signal, 1).next()).value;
  }

  async head(key: string): Promise<{ size: number; etag: string | undefined } | undefined> {
    const command = new this.s3.sdk.HeadObjectCommand({ Bucket: this.name, Key: key });
    const reply = await this.s3.client
      .send(command, withTimeout())
      .catch((error) => this.throwUnlessAbsent(key, error));
    return reply && { size: reply.ContentLength ?? 0, etag: reply.ETag };
  }

  /**
   * `range` is in bytes, and excludes its end. Gives `undefined` if the object, or that range of it, does not exist.
   */
  async get(
    key: string,
    range?: [number, number],
    signal?: AbortSignal,
  ): Promise<{ bytes: Buffer; etag: string | undefined } | undefined> {
    const request = { Bucket: this.name, Key: key, Range: range && `bytes=${range[0]}-${range[1] - 1}` };
    for (let attempt = 1; ; attempt++) {
      const reply = await this.s3.client
        .send(new this.s3.sdk.GetObjectCommand(request), withTimeout(signal))
        .catch((error) => this.throwUnlessAbsent(key, error, signal));
      if (!reply) return undefined;
      try {
        const body = await reply.Body!.transformToByteArray();
        if (body.length !== (reply.ContentLength ?? body.length)) throw new Error('the reply was cut short');
        return { bytes: Buffer.from(body.buffer, body.byteOffset, body.length), etag: reply.ETag };
      } catch (error) {
        if (attempt === ATTEMPTS || signal?.aborted) throw error;
      }
    }
  }

  /** Takes bytes rather than a stream, because the SDK cannot retry a stream. */
  async put(key: string, body: Uint8Array | string, signal?: AbortSignal): Promise<void> {
    const request = { Bucket: this.name, Key: key, Body: body, ContentLength: Buffer.byteLength(body) };
    const command = new this.s3.sdk.PutObjectCommand({ ...request, ContentMD5: md5(body) });
    await retryIfThrottled(() => this.s3.client.send(command, withTimeout(signal)), signal);
  }

  /** Writes an object of any size, which appears whole or not at all. */
  async upload(key: string, pieces: AsyncIterable<Buffer>): Promise<void> {
    const { client, sdk } = this.s3;
    const parts = inParts(pieces);
    let part = (await parts.next()).value ?? Buffer.alloc(0);
    if (part.length < PART_BYTES) return this.put(key, part);
    const object = { Bucket: this.name, Key: key };
    const { UploadId } = await client.send(new sdk.CreateMultipartUploadCommand(object), withTimeout());
    const upload = { ...object, UploadId };
    try {
      const Parts: { PartNumber: number; ETag: string | undefined }[] = [];
      while (part.length > 0) {
        const PartNumber = Parts.length + 1;
        const command = new sdk.UploadPartCommand({ ...upload, PartNumber, Body: part, ContentMD5: md5(part) });
        const { ETag } = await client.send(command, withTimeout());
        Parts.push({ PartNumber, ETag });
        part = (await parts.next()).value ?? Buffer.alloc(0);
      }
      await client.send(
        new sdk.CompleteMultipartUploadCommand({ ...upload, MultipartUpload: { Parts } }),
        withTimeout(),
      );
    } catch (error) {
      // The first error is the one to report.
      await client.send(new sdk.AbortMultipartUploadCommand(upload), withTimeout()).catch(() => {});
      throw error;
    }
  }

  async delete(key: string, signal?: AbortSignal): Promise<void> {
    const command = new this.s3.sdk.DeleteObjectCommand({ Bucket: this.name, Key: key });
    const deleting = retryIfThrottled(() => this.s3.client.send(command, withTimeout(signal)), signal);
    await deleting.catch((error) => this.throwUnlessAbsent(key, error, signal));
  }

  async deleteAll(keys: string[], signal?: AbortSignal): Promise<void> {
    for (let start = 0; start < keys.length; start += KEYS_PER_DELETE) {
      let left = keys.slice(start, start + KEYS_PER_DELETE);
      for (let attempt = 1; left.length > 0; attempt++) {
        const failures = await this.deleteBatch(left, signal);
        left = failures.map(({ Key }) => Key!);
        if (failures[0] && attempt === ATTEMPTS) {
          throw new Error(`the server kept ${counted(left.length, 'object')}, first ${left[0]} (${failures[0].Code})`);
        }
      }
    }
  }

  close(): void {
    this.s3.client.destroy();
  }

  /** Returns the keys that were not deleted. The request itself succeeds even if there are some. */
  private async deleteBatch(keys: string[], signal?: AbortSignal): Promise<{ Key?: string; Code?: string }[]> {
    const Delete = { Objects: keys.map((Key) => ({ Key })), Quiet: true };
    const command = new this.s3.sdk.DeleteObjectsCommand({ Bucket: this.name, Delete });
    // This call requires a checksum, so the SDK adds CRC32 whatever its settings. Some stores know only MD5.
    command.middlewareStack.add(
      (next) => (args) => {
        const { headers, body } = args.request as { headers: Record<string, string>; body: string };
        for (const name of Object.keys(headers)) if (/^x-amz-(sdk-)?checksum-/i.test(name)) delete headers[name];
        headers['content-md5'] = md5(body);
        return next(args);
      },
      { step: 'build', priority: 'low' },
    );
    try {
      const { Errors = [] } = await this.s3.client.send(command, withTimeout(signal));
      return Errors.filter(({ Code }) => Code !== 'NoSuchKey');
    } catch (error) {
      if ((error as Error).name !== 'NotImplemented') throw error;
      for (const key of keys) await this.delete(key, signal);
      return [];
    }
  }

  /**
   * Rethrows the error unless it means that the object does not exist. The status alone does not tell, so a listing
   * decides: a missing bucket and a gateway without a route answer 404 too, and a store may answer 403 for a missing
   * object if the caller may list only a prefix.
   */
  private async throwUnlessAbsent(key: string, error: unknown, signal?: AbortSignal): Promise<undefined> {
    const status = statusOf(error);
    if ((error as Error).name === 'NoSuchKey' || status === 416) return undefined;
    if (status !== 403 && status !== 404) throw error;
    const first = await this.firstKey(key, signal).catch((fault: unknown) => {
      // Without permission to list, the 404 has to be trusted.
      if (status !== 404 || !isDenial(fault)) throw fault;
    });
    if (first === key) throw error;
    return undefined;
  }
}

/**
 * An error whose message begins with `failure`. It is a `SetupError` while a job is starting, or if a retry cannot
 * help.
 */
export function explainedS3Error(error: unknown, failure: string, starting: boolean): Error {
  if (isSetupError(error)) return error;
  const { name } = error as Error;
  const isPermanent = name === 'NoSuchBucket' || isDenial(error);
  return new (starting || isPermanent ? SetupError : Error)(`${failure}: ${s3Reason(error)}.`);
}

/** Retries a write that the store has throttled. The pauses are random, so that workers do not collide again. */
async function retryIfThrottled(write: () => Promise<unknown>, signal: AbortSignal | undefined): Promise<void> {
  for (let attempt = 1; ; attempt++) {
    try {
      return void (await write());
    } catch (error) {
      const isThrottled = statusOf(error) === 429 || (error as Error).name === 'SlowDown';
      if (!isThrottled || attempt === THROTTLED_ATTEMPTS) throw error;
      await sleep(THROTTLED_PAUSE_MS * (1 + attempt * Math.random()), undefined, { signal });
    }
  }
}

/** Regroups the pieces into parts of `PART_BYTES`. The last part is shorter, and may be empty. */
async function* inParts(pieces: AsyncIterable<Buffer>): AsyncGenerator<Buffer, undefined> {
  let held: Buffer[] = [];
  let size = 0;
  for await (const piece of pieces) {
    held.push(piece);
    size += piece.length;
    for (; size >= PART_BYTES; size -= PART_BYTES) {
      const all = Buffer.concat(held);
      yield all.subarray(0, PART_BYTES);
      held = [all.subarray(PART_BYTES)];
    }
  }
  yield Buffer.concat(held);
}

function withTimeout(signal = AbortSignal.timeout(REQUEST_TIMEOUT_MS)): { abortSignal: AbortSignal } {
  return { abortSignal: signal };
}
