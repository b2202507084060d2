import { decode, encodeBulky } from '../../base/encoding/codec.js';
import { SetupError } from '../../base/errors.js';
import { type Definition, formatOf } from '../../streams/definition.js';
import type { ObjectPart } from '../archive.js';
import { tasksOf } from '../archive.js';
import { checksumOf, decodeManifest, encodeManifest, type ObjectLabel, verified } from '../integrity.js';
import { bytesOf, type ObjectRef, positionsAsText, positionsFrom } from '../manifest.js';
import { inObjects } from '../packer.js';
import { withProgress } from '../restore-progress.js';
import type { ObjectStore } from '../stores/store.js';
import type { Image } from './image.js';
import type { Savepoint } from './savepoint.js';

const MANIFEST = 'savepoint.json';
const DATA = 'data/';

/** What a savepoint says of its origin. */
export interface Provenance extends Pick<Savepoint, 'id' | 'name' | 'job' | 'stopped' | 'drained'> {
  /** In ISO 8601. */
  createdAt: string;
  /** Whether watermarks were moved to their end, be it that the drain then ran out of time. */
  timeEnded: boolean;
  instance: string;
  /** The instances whose output, taken together, is exactly the output that this state has given. */
  predecessors: string[];
}

/** What makes a savepoint complete. Bytes are in base64, and the objects' names are relative to it. */
export interface SavepointManifest extends Provenance {
  definition: Definition;
  positions: Record<string, string>;
  watermarks?: string;
  splits?: string;
  objects: ObjectRef[];
}

/** The place of one savepoint. This is the one module that knows its layout. */
export class SavepointFolder {
  /** `prefix` is empty, or ends in a slash. */
  constructor(
    private readonly store: ObjectStore,
    private readonly prefix = '',
  ) {}

  /** Where a job keeps the savepoint of that name. */
  static of(store: ObjectStore, job: string, name: string): SavepointFolder {
    return new SavepointFolder(store, `${job}/savepoints/${name}/`);
  }

  /** The folders in a job's store that hold a manifest. */
  static async allOf(store: ObjectStore, job: string): Promise<SavepointFolder[]> {
    const manifests = (await store.list(`${job}/savepoints/`)).filter(
      (name) => name.endsWith(`/${MANIFEST}`) && name.split('/').length === 4,
    );
    return manifests.map((name) => new SavepointFolder(store, name.slice(0, -MANIFEST.length)));
  }

  get location(): string {
    return `${this.store.address.replace(/\/$/, '')}/${this.prefix}`.replace(/\/$/, '');
  }

  /** Undefined if there is no complete savepoint here. */
  async find(): Promise<SavepointManifest | undefined> {
    const bytes = await this.store.get(this.prefix + MANIFEST);
    return bytes && decodeManifest<SavepointManifest>('savepoint', bytes, this.place(MANIFEST));
  }

  async read(): Promise<SavepointManifest> {
    const manifest = await this.find();
    if (manifest) return manifest;
    throw new SetupError(
      `There is no savepoint at ${this.location}: give the folder or s3:// prefix that holds its ${MANIFEST}.`,
    );
  }

  describe(manifest: SavepointManifest): Savepoint {
    const { id, name, job, stopped, drained, definition, objects } = manifest;
    const createdAt = Date.parse(manifest.createdAt);
    const bytes = objects.reduce((sum, object) => sum + object.bytes, 0);
    const { keyGroups } = definition;
    return { id, name, job, location: this.location, createdAt, keyGroups, bytes, stopped, drained };
  }

  imageOf(manifest: SavepointManifest): Image {
    const readObject = async (ref: ObjectRef): Promise<ObjectPart[]> =>
      decode<ObjectPart[]>(await this.readObject(ref));
    return {
      definition: manifest.definition,
      positions: positionsFrom(manifest.positions),
      watermarks: bytesOf(manifest.watermarks),
      splits: bytesOf(manifest.splits),
      bytes: this.describe(manifest).bytes,
      async *parts(tasks) {
        for (const ref of withProgress('checking', manifest.objects)) {
          if (!tasks || ref.tasks.some((task) => tasks.has(task))) yield await readObject(ref);
        }
      },
    };
  }

  /**
   * Writes all but the manifest, which it returns. Objects are named by their content, so a writer that has stalled
   * cannot spoil the work of the one that took over.
   */
  async fill(image: Image, provenance: Provenance, signal: AbortSignal): Promise<SavepointManifest> {
    const objects: ObjectRef[] = [];
    for await (const parts of inObjects(image.parts())) {
      signal.throwIfAborted();
      const pieces = encodeBulky(parts);
      const checksum = checksumOf(pieces);
      const name = `${DATA}${provenance.id}-${String(objects.length).padStart(6, '0')}-${checksum.sha256.slice(0, 12)}`;
      await this.store.put(this.prefix + name, pieces);
      objects.push({ name, ...checksum, tasks: tasksOf(parts) });
    }
    return {
      ...provenance,
      definition: image.definition,
      positions: positionsAsText(image.positions),
      watermarks: image.watermarks?.toString('base64'),
      splits: image.splits?.toString('base64'),
      objects,
    };
  }

  complete(savepoint: SavepointManifest): Promise<void> {
    const bytes = encodeManifest('savepoint', savepoint, formatOf(savepoint.definition));
    return this.store.put(this.prefix + MANIFEST, bytes);
  }

  /** Deletes what was written for the savepoint `id`, which has been given up. Any other one stays. */
  async discard(id: string): Promise<void> {
    const found = await this.find();
    if (found && found.id !== id) return;
    if (found) await this.store.delete([this.prefix + MANIFEST]);
    const data = this.prefix + DATA;
    await this.store.delete((await this.store.list(data)).filter((name) => name.startsWith(`${data}${id}-`)));
  }

  async checkVacant(): Promise<void> {
    if (await this.store.get(this.prefix + MANIFEST)) {
      throw new SetupError(`There is a savepoint at ${this.location} already: choose another place.`);
    }
  }

  async copyTo(target: SavepointFolder): Promise<Savepoint> {
    const manifest = await this.read();
    await target.checkVacant();
    for (const ref of manifest.objects) await target.store.put(target.prefix + ref.name, await this.readObject(ref));
    await target.complete(manifest);
    return target.describe(manifest);
  }

  private async readObject(ref: ObjectRef): Promise<Buffer> {
    return verified(await this.store.get(this.prefix + ref.name), ref, this.place(ref.name));
  }

  private place(name: string): ObjectLabel {
    const subject = `The savepoint ${this.location}`;
    return {
      subject,
      damaged: (reason) => new SetupError(`${subject} is damaged: ${name} ${reason}. Use another copy of it.`),
    };
  }
}
