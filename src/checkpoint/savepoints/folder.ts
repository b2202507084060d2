/*
 * The savepoints folder writes, reads and imports savepoints: self-contained copies of a job's state that belong to the
 * user, and can be started with other code, another number of key groups and other shards. The coordinator (in
 * worker/coordinator) takes one by copying a checkpoint. A worker starts from one by converting it back into a
 * checkpoint, and restoring that.
 *
 * - image.ts is the common view of a checkpoint or savepoint, without shards or output. checkpoint-image.ts makes an
 *   image of a checkpoint, and folder.ts stores and reads one as a savepoint. open.ts and catalog.ts find snapshots.
 * - savepoint.ts has the public types, and request.ts a client's request. drain.ts ends event time for a stop,
 *   instance.ts records an instance's origin and stop in the store, and stopped.ts keeps workers out of a stopped job.
 * - start-from.ts imports a savepoint. regroup.ts rescales it to the code's key groups, with regroup-tables.ts for the
 *   state and regroup-mailboxes.ts for the messages in flight. field-owner.ts finds the key and group of a field.
 * - export.ts and verify.ts decode an image without the job's code, for the command line.
 *
 * Invariants:
 * - A savepoint is complete only once its manifest is stored, and refers to no object outside its own folder.
 * - An import reads and checks the whole savepoint before it discards any state, and takes effect with the write of one
 *   manifest. Without --fresh, a job that already came from the savepoint does not import it again.
 * - Regrouping keeps the order of each key's messages, and the watermark that each message would have seen.
 */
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

/** The part of a savepoint's manifest that says where the savepoint came from. */
export interface Provenance extends Pick<Savepoint, 'id' | 'name' | 'job' | 'stopped' | 'drained'> {
  /** In ISO 8601. */
  createdAt: string;
  /** Whether watermarks were advanced to the end of time. Unlike `drained`, it is true even if the drain timed out. */
  timeEnded: boolean;
  instance: string;
  /** The instances whose output, taken together, is exactly the output that this state has given. */
  predecessors: string[];
}

/**
 * The description of a savepoint, which is complete once this is stored. Property names are a stored format. Binary
 * values are in base64, and object names are relative to the savepoint's folder.
 */
export interface SavepointManifest extends Provenance {
  definition: Definition;
  positions: Record<string, string>;
  watermarks?: string;
  splits?: string;
  objects: ObjectRef[];
}

/** The folder or S3 prefix of one savepoint. This is the one module that knows its layout. */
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
    return bytes && decodeManifest<SavepointManifest>('savepoint', bytes, this.label(MANIFEST));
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
   * Writes the data objects, and returns the manifest for `complete` to write. An object's name includes its checksum,
   * so a stalled writer cannot overwrite, with other bytes, an object of the writer that took over.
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

  /** Deletes what was written for the abandoned savepoint `id`. A different savepoint in this folder is left alone. */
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
    return verified(await this.store.get(this.prefix + ref.name), ref, this.label(ref.name));
  }

  private label(name: string): ObjectLabel {
    const subject = `The savepoint ${this.location}`;
    return {
      subject,
      damaged: (reason) => new SetupError(`${subject} is damaged: ${name} ${reason}. Use another copy of it.`),
    };
  }
}
