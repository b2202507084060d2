import { randomUUID } from 'node:crypto';
import { Bucket } from '../../../storage/s3/bucket.js';
import { parseS3Address } from '../../../storage/s3/client.js';
import type { S3Options } from '../../../storage/s3/options.js';
import {
  type Destination,
  FencedError,
  HIDDEN_FOLDER,
  type LaneStore,
  STAGED_FOLDER,
  type StagedFile,
} from './destination.js';

export async function s3Destination(address: string, options: S3Options | undefined): Promise<Destination> {
  const { bucket: name, key } = parseS3Address(address);
  const root = key === '' || key.endsWith('/') ? key : `${key}/`;
  const bucket = await Bucket.connect(name, options);
  return {
    label: address,
    async *list() {
      for await (const found of bucket.keys(root)) yield found.slice(root.length);
    },
    async probe() {
      // Workers start together, and some stores take only one write a second to a key.
      const probe = `${root}${HIDDEN_FOLDER}/probe-${randomUUID()}`;
      await bucket.put(probe, '');
      await bucket.delete(probe);
    },
    lane: (lane) => new S3Lane(bucket, root, `${root}${HIDDEN_FOLDER}/${lane}/`, address),
    close: () => bucket.close(),
  };
}

class AlreadyPublished extends Error {}

const COUNTER_DIGITS = 12;
const padded = (count: number): string => String(count).padStart(COUNTER_DIGITS, '0');
const isCommit = (entry: string): boolean => !entry.endsWith(padded(0));

/**
 * Agreement from plain writes and listings, as in Disk Paxos. Entries are named by rank, writer and count, and none
 * is ever written with two contents. A writer first writes its entry and then lists them all: a commit counts only if
 * no higher writer shows. So either the old writer sees the new one's claim, and publishes nothing, or the new writer
 * sees the old one's commit. A commit that lands too late is outranked by the first commit of the new writer.
 */
class S3Lane implements LaneStore {
  private readonly log: string;
  private readonly staging: string;
  private writer = '';
  private count = 0;

  constructor(
    private readonly bucket: Bucket,
    private readonly root: string,
    home: string,
    private readonly label: string,
  ) {
    this.log = `${home}commits/`;
    this.staging = `${home}${STAGED_FOLDER}/`;
  }

  async used(): Promise<boolean> {
    return (await this.names(this.log)).some(isCommit);
  }

  async claim(): Promise<string | undefined> {
    const highest = (await this.names(this.log)).at(-1) ?? '0';
    this.writer = `${padded(Number.parseInt(highest, 10) + 1)}-${randomUUID()}`;
    const last = (await this.enter('')).findLast(isCommit);
    if (last === undefined) return undefined;
    const state = await this.bucket.get(this.log + last);
    if (!state) throw new FencedError(this.label);
    return state.bytes.toString();
  }

  async commit(state: string): Promise<void> {
    for (const older of await this.enter(state)) await this.bucket.delete(this.log + older);
  }

  /** Writes this writer's next entry, and returns the entries below it. */
  private async enter(body: string): Promise<string[]> {
    const entry = `${this.writer}-${padded(this.count++)}`;
    await this.bucket.put(this.log + entry, body);
    const entries = await this.names(this.log);
    const highest = entries.pop() ?? '';
    if (highest > entry) throw new FencedError(this.label);
    if (highest < entry) throw new Error('the store does not list an object that was just written');
    return entries;
  }

  append(file: StagedFile, bytes: Buffer): Promise<void> {
    return this.bucket.put(this.pieceKey(file, file.pieces), bytes);
  }

  /** The earlier writer can only add pieces beyond the committed count. */
  async adopt(file: StagedFile): Promise<StagedFile> {
    return file;
  }

  async publish(file: StagedFile): Promise<void> {
    try {
      await this.bucket.upload(this.root + file.path, this.pieces(file));
    } catch (error) {
      if (!(error instanceof AlreadyPublished)) throw error;
    }
    for (let index = 0; index < file.pieces; index++) await this.bucket.delete(this.pieceKey(file, index));
  }

  private async *pieces(file: StagedFile): AsyncGenerator<Buffer> {
    for (let index = 0; index < file.pieces; index++) {
      const piece = await this.bucket.get(this.pieceKey(file, index));
      if (!piece) throw new AlreadyPublished();
      yield piece.bytes;
    }
  }

  staged(): Promise<string[]> {
    return this.names(this.staging);
  }

  discard(name: string): Promise<void> {
    return this.bucket.delete(this.staging + name);
  }

  /** The last commit has to stay: it holds the position. */
  async release(): Promise<void> {}

  private pieceKey(file: StagedFile, index: number): string {
    return `${this.staging}${file.id}-${index}`;
  }

  private async names(prefix: string): Promise<string[]> {
    const names: string[] = [];
    for await (const key of this.bucket.keys(prefix)) names.push(key.slice(prefix.length));
    return names.sort();
  }
}
