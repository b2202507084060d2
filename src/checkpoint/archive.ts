import { decode, encodeBulky } from '../base/encoding/codec.js';
import { randomId } from '../base/random-id.js';
import type { Generation } from '../storage/redis/generation.js';
import { formatOf } from '../streams/definition.js';
import {
  checkpointLabel,
  checksumOf,
  decodeManifest,
  encodeManifest,
  type ObjectLabel,
  parseStored,
  unlessDamaged,
  verified,
} from './integrity.js';
import type { Manifest, ObjectRef } from './manifest.js';
import { isDiskFull } from './stores/folder-store.js';
import type { ObjectStore } from './stores/store.js';

/** A piece of a data object: packed writes to a group's tables, or an entry of a log. */
export type ObjectPart = [task: string, kind: 'writes' | 'entry', bytes: Buffer];

export const tasksOf = (parts: ObjectPart[]): string[] => [...new Set(parts.map(([task]) => task))];

/** A complete checkpoint, by the name of its manifest. */
export interface ListedCheckpoint {
  name: string;
  generation: number;
  id: number;
}

/** The contents of `job.json`, which says which instance of the job the store's checkpoints belong to. */
export interface JobMarker {
  instance: string;
  /** The newest format that the job may have written anywhere. It never goes down, whichever checkpoint is restored. */
  format: number;
}

/** The store's record of a generation. It tells a worker on another Redis where the job last ran. */
export interface GenerationNote {
  /** The address of the generation's Redis. */
  redis: string;
  /** The host name of the worker that began the generation. */
  host: string;
  /** The id of the home shard's Redis process. */
  server: string;
  /** The generation that last filled that Redis, by a first start or a restore. */
  history: string;
}

/** What can be parsed from the name of a data object. */
export interface DataObject {
  /** The name within the job's data folder, as in an `ObjectRef`. */
  name: string;
  generation: number;
  /** The session that wrote the object. */
  writer: string;
  /** The object's sequence number within that session. */
  serial: number;
}

/** A stamp starts the name of each manifest and data object. It is zero-padded, so that names sort by age. */
const stampOf = (generation: string, id: number): string =>
  `${generation.padStart(15, '0')}-${String(id).padStart(10, '0')}`;
const STAMP_LENGTH = 26;
const EMPTY = Buffer.alloc(0);

/** One job's objects in a checkpoint store. This is the one place that knows their names. */
export class Archive {
  private readonly manifests: string;
  private readonly data: string;
  private readonly markerName: string;
  private readonly generations: string;
  private readonly abandoned: string;

  constructor(
    readonly store: ObjectStore,
    readonly job: string,
  ) {
    this.manifests = `${job}/checkpoints/`;
    this.data = `${job}/data/`;
    this.markerName = `${job}/job.json`;
    this.generations = `${job}/generations/`;
    this.abandoned = `${this.generations}0-abandoned-`;
  }

  get address(): string {
    return this.store.address;
  }

  async marker(): Promise<JobMarker | undefined> {
    const bytes = await this.store.get(this.markerName);
    return bytes && parseStored<JobMarker>(bytes, this.label(this.markerName));
  }

  /** The instance of the job that these checkpoints belong to. */
  async instance(): Promise<string | undefined> {
    return (await this.marker())?.instance;
  }

  mark({ format, instance }: JobMarker): Promise<void> {
    return this.store.put(this.markerName, Buffer.from(JSON.stringify({ format, instance })));
  }

  /** The complete checkpoints, oldest first. Only the manifests' names are read. */
  async checkpoints(): Promise<ListedCheckpoint[]> {
    return (await this.listManifests()).map((name) => this.listed(name));
  }

  async newest(): Promise<ListedCheckpoint | undefined> {
    return (await this.checkpoints()).at(-1);
  }

  /**
   * Records a new generation in the store. After a failover, the old master may serve the old generation for a while,
   * where Redis cannot fence it. So a new generation is noted before it lists the checkpoints, and a coordinator reads
   * `newestGeneration` between writing a manifest and releasing its output. At least one of them sees the other's
   * write.
   */
  async noteGeneration(generation: string, note: GenerationNote): Promise<void> {
    const name = this.generationName(generation);
    await this.store.put(name, Buffer.from(JSON.stringify(note))).catch((error: Error) => {
      // The name alone fences, and an empty object needs no disk space. Failing here would leave a full disk full,
      // because only a running job deletes its unused objects.
      if (!isDiskFull(error.cause)) throw error;
      return this.store.put(name, EMPTY);
    });
  }

  /** Undefined if the note is missing, unreadable or empty. Notes of format 1 are always empty. */
  async generationNote(generation: number): Promise<GenerationNote | undefined> {
    const text = String(await this.store.get(this.generationName(String(generation))));
    try {
      return text.startsWith('{') ? JSON.parse(text) : undefined;
    } catch {
      return undefined;
    }
  }

  /** Asks whether a generation is alive, by writing an empty "question" object. See recovery/other-redis.ts. */
  ask(generation: number): Promise<void> {
    return this.store.put(this.questionName(generation), EMPTY);
  }

  async isAsked(generation: number): Promise<boolean> {
    return (await this.store.get(this.questionName(generation))) !== undefined;
  }

  /** Shows that a generation is alive, by deleting its question object if there is one. */
  async answer(generation: number): Promise<void> {
    if (await this.isAsked(generation)) await this.store.delete([this.questionName(generation)]);
  }

  /** Throws unless objects can be written and deleted. The probe is empty, so that the check passes on a full disk. */
  async checkWritable(): Promise<void> {
    // The name is random because workers start together, and some stores allow only one write per second to a name.
    const name = `${this.generations}0-probe-${randomId(4)}`;
    await this.store.put(name, EMPTY);
    await this.store.delete([name]);
  }

  async newestGeneration(): Promise<number> {
    return Number((await this.listGenerations()).at(-1)?.slice(this.generations.length) ?? 0);
  }

  async readManifest(name: string): Promise<Manifest | undefined> {
    const bytes = await this.store.get(name);
    return bytes && decodeManifest<Manifest>('checkpoint', bytes, this.label(name));
  }

  writeManifest(manifest: Manifest): Promise<void> {
    const format = formatOf(JSON.parse(manifest.definition));
    return this.store.put(this.manifestName(manifest), encodeManifest('checkpoint', manifest, format));
  }

  /** `firstId` is the lowest number of a checkpoint that could hold these parts. `suffix` makes the name unique. */
  async writeObject(generation: string, firstId: number, suffix: string, parts: ObjectPart[]): Promise<ObjectRef> {
    const name = `${stampOf(generation, firstId)}-${suffix}`;
    const pieces = encodeBulky(parts);
    await this.store.put(this.data + name, pieces);
    return { name, ...checksumOf(pieces), tasks: tasksOf(parts) };
  }

  /** Checks an object's size and checksum, and returns the parts that belong to `ref.tasks`. */
  async readObject(ref: ObjectRef): Promise<ObjectPart[]> {
    const name = this.data + ref.name;
    const bytes = verified(await this.store.get(name), ref, this.label(name));
    const tasks = new Set(ref.tasks);
    return decode<ObjectPart[]>(bytes).filter(([task]) => tasks.has(task));
  }

  /**
   * Deletes all but `keep` checkpoints up to `completed`, and the data objects that those do not use. A later
   * checkpoint can only use objects that `completed` uses, or ones with a later stamp, so this is safe however late it
   * runs. Returns the oldest checkpoint that is left.
   */
  async prune(completed: Manifest, keep: number): Promise<ListedCheckpoint> {
    const own = this.manifestName(completed);
    const older = (await this.listManifests()).filter((name) => name < own);
    const dropped = older.splice(0, Math.max(0, older.length - (keep - 1)));
    // A checkpoint whose manifest is damaged cannot be restored, so it keeps no object alive.
    const kept = [completed, ...(await Promise.all(older.map((name) => this.readManifest(name).catch(unlessDamaged))))];
    const used = new Set(kept.flatMap((manifest) => manifest?.objects.map(({ name }) => this.data + name) ?? []));
    if (dropped.length > 0) await this.store.delete(dropped);
    const limit = this.data + stampOf(completed.generation, completed.id);
    const unused = (await this.store.list(this.data)).filter(
      (name) => name.slice(0, this.data.length + STAMP_LENGTH) <= limit && !used.has(name),
    );
    if (unused.length > 0) await this.store.delete(unused);
    return this.listed(older[0] ?? own);
  }

  /** Deletes the parts of data objects that killed workers have left. */
  deleteUnfinished(): Promise<void> {
    return this.store.deleteUnfinished(this.data);
  }

  async dataObjects(): Promise<DataObject[]> {
    return (await this.store.list(this.data)).flatMap((path) => {
      const parts = /^(\d{15})-\d{10}-(\w+)-(\d+)$/.exec(path.slice(this.data.length));
      return parts
        ? [{ name: parts[0], generation: Number(parts[1]), writer: parts[2]!, serial: Number(parts[3]) }]
        : [];
    });
  }

  /**
   * Deletes those of `objects` that no checkpoint in the store uses. This cleans up after failed attempts: `prune` runs
   * only after a success, which their objects may prevent by filling the disk. All attempts up to `ended` must be over,
   * and no later attempt may use any of the objects.
   */
  async deleteUnused(objects: DataObject[], ended: Pick<Manifest, 'generation' | 'id'>): Promise<void> {
    if (objects.length === 0) return;
    let unused = objects.map(({ name }) => name);
    let newest = stampOf('', 0);
    for (const name of await this.listManifests()) {
      const manifest = await this.readManifest(name).catch(unlessDamaged);
      const used = new Set(manifest?.objects.map((object) => object.name));
      newest = name.slice(this.manifests.length, -'.json'.length);
      // The user may repair a damaged manifest, so every object that is old enough to be named in it stays.
      unused = unused.filter((object) => (manifest ? !used.has(object) : object.slice(0, STAMP_LENGTH) > newest));
    }
    if (unused.length === 0) return;
    // A manifest write of one of those attempts may still arrive. The note lets a restore skip it: see `isAbandoned`.
    const note = (): Promise<void> => this.noteAbandoned(newest, stampOf(ended.generation, ended.id));
    // A full store may accept the note only after the deletion.
    const isNoted = await note().then(
      () => true,
      () => false,
    );
    await this.store.delete(unused.map((name) => this.data + name));
    if (!isNoted) await note();
  }

  /**
   * Whether this manifest was stored after its attempt was given up. If so, it released nothing and may lack objects.
   */
  async isAbandoned({ generation, id }: ListedCheckpoint): Promise<boolean> {
    const stamp = stampOf(String(generation), id);
    return (await this.listAbandoned()).some((name) => {
      const [after, upTo] = name.slice(this.abandoned.length).split('_');
      return stamp > after! && stamp <= upTo!;
    });
  }

  /** Deletes the notes and questions of earlier generations, and all notes of abandoned attempts and write probes. */
  async forgetGenerationsBefore(generation: string): Promise<void> {
    const earlier = (await this.store.list(this.generations)).filter((name) => name < this.generationName(generation));
    if (earlier.length > 0) await this.store.delete(earlier);
  }

  /**
   * Deletes the job marker, and the checkpoints from before `generation`. That limit keeps a caller that was paused
   * from deleting a later generation's checkpoints. The order of deletion ensures that an interruption leaves either
   * the newest checkpoint intact, or nothing that names the old instance.
   */
  async clear(generation: Pick<Generation, 'id' | 'confirm'>): Promise<void> {
    const limit = stampOf(generation.id, 0);
    const manifests = (await this.listManifests()).filter((name) => name < this.manifests + limit);
    await generation.confirm();
    await this.store.delete([this.markerName]);
    for (const name of manifests) await this.store.delete([name]);
    await this.store.delete((await this.store.list(this.data)).filter((name) => name < this.data + limit));
  }

  /** Records that the attempts with stamps in (`after`, `upTo`] were given up. Replaces shorter ranges from `after`. */
  private async noteAbandoned(after: string, upTo: string): Promise<void> {
    const prefix = `${this.abandoned}${after}_`;
    await this.store.put(prefix + upTo, EMPTY);
    const covered = (await this.listAbandoned()).filter((name) => name.startsWith(prefix) && name < prefix + upTo);
    if (covered.length > 0) await this.store.delete(covered);
  }

  private listed(name: string): ListedCheckpoint {
    const [generation, id] = name.slice(this.manifests.length, -'.json'.length).split('-').map(Number);
    return { name, generation: generation!, id: id! };
  }

  private async listAbandoned(): Promise<string[]> {
    return (await this.store.list(this.generations)).filter((name) => name.startsWith(this.abandoned));
  }

  private async listManifests(): Promise<string[]> {
    return (await this.store.list(this.manifests)).filter((name) => /\/\d{15}-\d{10}\.json$/.test(name));
  }

  private async listGenerations(): Promise<string[]> {
    return (await this.store.list(this.generations)).filter((name) => /\/\d{15}$/.test(name));
  }

  private generationName(generation: string): string {
    return this.generations + generation.padStart(15, '0');
  }

  private questionName(generation: number): string {
    return `${this.generationName(String(generation))}-question`;
  }

  private manifestName({ generation, id }: Manifest): string {
    return `${this.manifests}${stampOf(generation, id)}.json`;
  }

  private label(name: string): ObjectLabel {
    return checkpointLabel(`${this.store.address.replace(/\/$/, '')}/${name}`);
  }
}
