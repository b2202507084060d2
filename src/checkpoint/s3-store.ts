import { createHash } from 'node:crypto';
import { counted } from '../describe.js';
import { type S3Address, type S3Connection, s3Reason } from '../s3/client.js';
import type { StoreBackend } from './store-backend.js';

const KEYS_PER_DELETE = 1000;
const ATTEMPTS = 3;

const md5 = (bytes: Uint8Array | string): string => createHash('md5').update(bytes).digest('base64');

/** Objects under one prefix of a bucket, on S3 or a compatible store. */
export class S3Store implements StoreBackend {
  readonly address: string;
  readonly description: string;
  private readonly bucket: string;
  private readonly prefix: string;

  constructor(
    { bucket, key }: S3Address,
    private readonly s3: S3Connection,
  ) {
    const parts = key.split('/').filter((part) => part !== '');
    this.bucket = bucket;
    this.prefix = parts.map((part) => `${part}/`).join('');
    this.address = `s3://${[bucket, ...parts].join('/')}`;
    this.description = s3.endpoint ? `${this.address} at ${s3.endpoint}` : this.address;
  }

  reason(error: unknown): string {
    return s3Reason(error);
  }

  async check(abortSignal: AbortSignal): Promise<void> {
    // Unlike HeadBucket, this needs rights to the prefix only, and its errors have names.
    const command = new this.s3.sdk.ListObjectsV2Command({ Bucket: this.bucket, Prefix: this.prefix, MaxKeys: 1 });
    await this.s3.client.send(command, { abortSignal });
  }

  async put(name: string, bytes: Uint8Array, abortSignal: AbortSignal): Promise<void> {
    // Bytes rather than a stream, because the SDK cannot retry a stream. MD5 is the checksum that every store verifies.
    const input = { Bucket: this.bucket, Key: this.prefix + name, Body: bytes, ContentMD5: md5(bytes) };
    await this.s3.client.send(new this.s3.sdk.PutObjectCommand(input), { abortSignal });
  }

  async get(name: string, abortSignal: AbortSignal): Promise<Buffer | undefined> {
    for (let attempt = 1; ; attempt++) {
      const command = new this.s3.sdk.GetObjectCommand({ Bucket: this.bucket, Key: this.prefix + name });
      const object = await this.s3.client.send(command, { abortSignal }).catch((error: Error) => {
        // A missing bucket is a 404 too, but must never pass for a missing checkpoint.
        if (error.name !== 'NoSuchKey') throw error;
      });
      if (!object) return undefined;
      try {
        const bytes = await object.Body!.transformToByteArray();
        return Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length);
      } catch (error) {
        // The SDK's own retries end with the headers.
        if (attempt === ATTEMPTS || abortSignal.aborted) throw error;
      }
    }
  }

  async list(folder: string, abortSignal: AbortSignal): Promise<string[]> {
    const names: string[] = [];
    let token: string | undefined;
    do {
      const input = { Bucket: this.bucket, Prefix: this.prefix + folder, ContinuationToken: token };
      const page = await this.s3.client.send(new this.s3.sdk.ListObjectsV2Command(input), { abortSignal });
      for (const { Key } of page.Contents ?? []) {
        // Consoles and sync tools mark folders with empty objects.
        if (!Key!.endsWith('/')) names.push(Key!.slice(this.prefix.length));
      }
      token = page.IsTruncated ? page.NextContinuationToken : undefined;
      if (page.IsTruncated && !token) throw new Error('the server cut the list short and gave no way to go on');
    } while (token);
    return names;
  }

  async delete(names: string[], abortSignal: AbortSignal): Promise<void> {
    for (let start = 0; start < names.length; start += KEYS_PER_DELETE) {
      let keys = names.slice(start, start + KEYS_PER_DELETE).map((name) => this.prefix + name);
      for (let attempt = 1; keys.length > 0; attempt++) {
        const failures = await this.deleteBatch(keys, abortSignal);
        keys = failures.map(({ Key }) => Key!);
        if (failures[0] && attempt === ATTEMPTS) {
          throw new Error(`the server kept ${counted(keys.length, 'object')}, first ${keys[0]} (${failures[0].Code})`);
        }
      }
    }
  }

  close(): void {
    this.s3.client.destroy();
  }

  /** The request succeeds even when keys fail, so those are returned. */
  private async deleteBatch(keys: string[], abortSignal: AbortSignal): Promise<{ Key?: string; Code?: string }[]> {
    const Delete = { Objects: keys.map((Key) => ({ Key })), Quiet: true };
    const command = new this.s3.sdk.DeleteObjectsCommand({ Bucket: this.bucket, Delete });
    // This call requires a checksum. The SDK sends CRC32, where older stores insist on MD5.
    command.middlewareStack.add(
      (next) => (args) => {
        const request = args.request as { headers: Record<string, string>; body: string };
        request.headers['content-md5'] = md5(request.body);
        return next(args);
      },
      { step: 'build' },
    );
    const { Errors = [] } = await this.s3.client.send(command, { abortSignal });
    return Errors.filter(({ Code }) => Code !== 'NoSuchKey');
  }
}
