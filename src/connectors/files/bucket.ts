import type { S3Options } from '../../checkpoint/s3-options.js';
import { isSetupError, SetupError } from '../../errors.js';
import { connectS3, type S3Connection, s3Reason } from '../../s3/client.js';

/** A request and its body are at most a few mebibytes. */
const REQUEST_TIMEOUT_MS = 120_000;
/** Every part of an upload but the last must have 5 MiB, and some stores want them all of one size. */
const PART_BYTES = 8 * 1024 * 1024;

/** The few requests that the file connectors make of one bucket. */
export class Bucket {
  private constructor(
    private readonly s3: S3Connection,
    private readonly name: string,
  ) {}

  static async connect(name: string, options: S3Options | undefined): Promise<Bucket> {
    return new Bucket(await connectS3(options), name);
  }

  /** In the order of their names. */
  async *keys(prefix: string): AsyncGenerator<string> {
    let token: string | undefined;
    do {
      const request = { Bucket: this.name, Prefix: prefix, ContinuationToken: token };
      const page = await this.s3.client.send(new this.s3.sdk.ListObjectsV2Command(request), limited());
      for (const { Key } of page.Contents ?? []) yield Key!;
      token = page.IsTruncated ? page.NextContinuationToken : undefined;
    } while (token);
  }

  async head(key: string): Promise<{ size: number; etag: string | undefined } | undefined> {
    const command = new this.s3.sdk.HeadObjectCommand({ Bucket: this.name, Key: key });
    const reply = await this.s3.client.send(command, limited()).catch(ifAbsent);
    return reply && { size: reply.ContentLength ?? 0, etag: reply.ETag };
  }

  /** `undefined` if the object, or that range of it, does not exist. */
  async get(key: string, range?: [number, number]): Promise<{ bytes: Buffer; etag: string | undefined } | undefined> {
    const request = { Bucket: this.name, Key: key, Range: range && `bytes=${range[0]}-${range[1] - 1}` };
    const reply = await this.s3.client.send(new this.s3.sdk.GetObjectCommand(request), limited()).catch(ifAbsent);
    if (!reply) return undefined;
    const body = await reply.Body!.transformToByteArray();
    if (body.length !== (reply.ContentLength ?? body.length)) throw new Error('the reply was cut short');
    return { bytes: Buffer.from(body.buffer, body.byteOffset, body.length), etag: reply.ETag };
  }

  async put(key: string, body: Buffer | string): Promise<void> {
    const request = { Bucket: this.name, Key: key, Body: body, ContentLength: Buffer.byteLength(body) };
    await this.s3.client.send(new this.s3.sdk.PutObjectCommand(request), limited());
  }

  /** Writes an object of any size, which appears whole or not at all. */
  async upload(key: string, pieces: AsyncIterable<Buffer>): Promise<void> {
    const { client, sdk } = this.s3;
    const parts = inParts(pieces);
    let part = (await parts.next()).value ?? Buffer.alloc(0);
    if (part.length < PART_BYTES) return this.put(key, part);
    const object = { Bucket: this.name, Key: key };
    const { UploadId } = await client.send(new sdk.CreateMultipartUploadCommand(object), limited());
    const upload = { ...object, UploadId };
    try {
      const Parts: { PartNumber: number; ETag: string | undefined }[] = [];
      while (part.length > 0) {
        const PartNumber = Parts.length + 1;
        const { ETag } = await client.send(new sdk.UploadPartCommand({ ...upload, PartNumber, Body: part }), limited());
        Parts.push({ PartNumber, ETag });
        part = (await parts.next()).value ?? Buffer.alloc(0);
      }
      await client.send(new sdk.CompleteMultipartUploadCommand({ ...upload, MultipartUpload: { Parts } }), limited());
    } catch (error) {
      // The first error is the one to report.
      await client.send(new sdk.AbortMultipartUploadCommand(upload), limited()).catch(() => {});
      throw error;
    }
  }

  async delete(key: string): Promise<void> {
    const command = new this.s3.sdk.DeleteObjectCommand({ Bucket: this.name, Key: key });
    await this.s3.client.send(command, limited()).catch(ifAbsent);
  }

  close(): void {
    this.s3.client.destroy();
  }
}

/** An error that starts with `failure`. It is a `SetupError` at the start of a job, or if waiting will not help. */
export function explainedS3Error(error: unknown, failure: string, starting: boolean): Error {
  if (isSetupError(error)) return error;
  const { name } = error as Error;
  const lasting = name === 'NoSuchBucket' || statusOf(error) === 401 || statusOf(error) === 403;
  return new (starting || lasting ? SetupError : Error)(`${failure}: ${s3Reason(error)}.`);
}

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

function limited(): { abortSignal: AbortSignal } {
  return { abortSignal: AbortSignal.timeout(REQUEST_TIMEOUT_MS) };
}

function statusOf(error: unknown): number | undefined {
  return (error as { $metadata?: { httpStatusCode?: number } }).$metadata?.httpStatusCode;
}

function ifAbsent(error: unknown): undefined {
  const status = statusOf(error);
  if ((status === 404 || status === 416) && (error as Error).name !== 'NoSuchBucket') return undefined;
  throw error;
}
