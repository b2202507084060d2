import { Bucket } from '../../storage/s3/bucket.js';
import { type S3Address, type S3Connection, s3Reason } from '../../storage/s3/client.js';
import type { StoreBackend } from './store-backend.js';

/** Objects under one prefix of a bucket, on S3 or a compatible store. */
export class S3Store implements StoreBackend {
  readonly address: string;
  readonly description: string;
  private readonly bucket: Bucket;
  private readonly prefix: string;

  constructor({ bucket, key }: S3Address, s3: S3Connection) {
    const parts = key.split('/').filter((part) => part !== '');
    this.bucket = new Bucket(s3, bucket);
    this.prefix = parts.map((part) => `${part}/`).join('');
    this.address = `s3://${[bucket, ...parts].join('/')}`;
    this.description = s3.endpoint ? `${this.address} at ${s3.endpoint}` : this.address;
  }

  reason(error: unknown): string {
    return s3Reason(error);
  }

  async check(signal: AbortSignal): Promise<void> {
    // Unlike HeadBucket, this needs rights to the prefix only, and its errors have names.
    await this.bucket.firstKey(this.prefix, signal);
  }

  put(name: string, pieces: Uint8Array[], signal: AbortSignal): Promise<void> {
    return this.bucket.put(this.prefix + name, Buffer.concat(pieces), signal);
  }

  async get(name: string, signal: AbortSignal): Promise<Buffer | undefined> {
    return (await this.bucket.get(this.prefix + name, undefined, signal))?.bytes;
  }

  async list(folder: string, signal: AbortSignal): Promise<string[]> {
    const names: string[] = [];
    for await (const key of this.bucket.keys(this.prefix + folder, signal)) {
      // Consoles and sync tools mark folders with empty objects.
      if (!key.endsWith('/')) names.push(key.slice(this.prefix.length));
    }
    return names;
  }

  delete(names: string[], signal: AbortSignal): Promise<void> {
    const keys = names.map((name) => this.prefix + name);
    return this.bucket.deleteAll(keys, signal);
  }

  close(): void {
    this.bucket.close();
  }
}
