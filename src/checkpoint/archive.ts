import { decode, encodeBulky } from '../base/encoding/codec.js';
import { randomId } from '../base/random-id.js';
import type { Generation } from '../storage/redis/generation.js';
import { formatOf } from '../streams/definition.js';
import {
  checkpointPlace,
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

/** What ties a store to its job. */
export interface JobMarker {
  instance: string;
  /** The newest format that the job may have written anywhere. It never goes down, whichever checkpoint is restored. */
  format: number;
}

/** Where a generation runs. */
export interface GenerationNote {
  /** The address of its Redis, and the machine of the worker that began it. */
  redis: string;
  host: string;
  /** The home shard's server, and the generation that filled it. */
  server: string;
  history: string;
}

/** A data object as told by its name. */
export interface DataObject {
  /** As in an `ObjectRef`. */
  name: string;
  generation: number;
  /** The session that wrote it, and its number among that session's objects. */
  writer: string;
  serial: number;
}

/** Sorts checkpoints and objects by age. */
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
    return bytes && parseStored<JobMarker>(bytes, this.place(this.markerName));
  }

  /** The instance of the job that these checkpoints belong to. */
  async instance(): Promise<string | undefined> {
    return (await this.marker())?.instance;
  }

  mark({ format, instance }: JobMarker): Promise<void> {
    return this.store.put(this.markerName, Buffer.from(JSON.stringify({ format, instance })));
  }

  /** The complete checkpoints as told by their names, oldest first. */
  async checkpoints(): Promise<ListedCheckpoint[]> {
    return (await this.listManifests()).map((name) => {
      const [generation, id] = name.slice(this.manifests.length, -'.json'.length).split('-').map(Number);
      return { name, generation: generation!, id: id! };
    });
  }

  async newest(): Promise<ListedCheckpoint | undefined> {
    return (await this.checkpoints()).at(-1);
  }

  /**
   * After a failover, the old master may serve the old generation for a while, where Redis cannot fence it. So a new
   * generation is noted here before it looks for checkpoints, and a coordinator looks here between writing a manifest
   * and releasing its output. One of the two sees the other.
   */
  async noteGeneration(generation: string, note: GenerationNote): Promise<void> {
    const name = this.generationName(generation);
    await this.store.put(name, Buffer.from(JSON.stringify(note))).catch((error: Error) => {
      // The name is what fences, and it needs no room. Only a job that runs can clear the disk of its leftovers.
      if (!isDiskFull(error.cause)) throw error;
      return this.store.put(name, EMPTY);
    });
  }

  /** Undefined if the note is gone, or says nothing, like those of format 1. */
  async generationNote(generation: number): Promise<GenerationNote | undefined> {
    const text = String(await this.store.get(this.generationName(String(generation))));
    try {
      return text.startsWith('{') ? JSON.parse(text) : undefined;
    } catch {
      return undefined;
    }
  }

  /** Leaves the question whether a generation is alive. */
  ask(generation: number): Promise<void> {
    return this.store.put(this.questionName(generation), EMPTY);
  }

  async isAsked(generation: number): Promise<boolean> {
    return (await this.store.get(this.questionName(generation))) !== undefined;
  }

  /** Says that a generation is alive, by deleting the question if there is one. */
  async answer(generation: number): Promise<void> {
    if (await this.isAsked(generation)) await this.store.delete([this.questionName(generation)]);
  }

  /** Throws unless objects can be written and deleted. It needs no room, so a full disk can still be cleared. */
  async checkWritable(): Promise<void> {
    // Workers start together, and some stores take only one write a second to a name.
    const name = `${this.generations}0-probe-${randomId(4)}`;
    await this.store.put(name, EMPTY);
    await this.store.delete([name]);
  }

  async newestGeneration(): Promise<number> {
    return Number((await this.listGenerations()).at(-1)?.slice(this.generations.length) ?? 0);
  }

  async readManifest(name: string): Promise<Manifest | undefined> {
    const bytes = await this.store.get(name);
    return bytes && decodeManifest<Manifest>('checkpoint', bytes, this.place(name));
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

  /** The parts of an object that count, after checking its size and checksum. */
  async readObject(ref: ObjectRef): Promise<ObjectPart[]> {
    const name = this.data + ref.name;
    const bytes = verified(await this.store.get(name), ref, this.place(name));
    const tasks = new Set(ref.tasks);
    return decode<ObjectPart[]>(bytes).filter(([task]) => tasks.has(task));
  }

  /**
   * Deletes what `completed` has made needless. A later checkpoint can only use objects that this one uses, or ones
   * with a later stamp, so this is safe however late it runs.
   */
  async prune(completed: Manifest, keep: number): Promise<void> {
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
   * Deletes those of these objects that no checkpoint in the store uses. This is for the leftovers of failed attempts,
   * which `prune` reaches only after a success that they may leave no room for. The attempts up to `ended` must be
   * over, and no later one may use any of the objects.
   */
  async deleteUnused(objects: DataObject[], ended: Pick<Manifest, 'generation' | 'id'>): Promise<void> {
    if (objects.length === 0) return;
    let unused = objects.map(({ name }) => name);
    let newest = stampOf('', 0);
    for (const name of await this.listManifests()) {
      const manifest = await this.readManifest(name).catch(unlessDamaged);
      const used = new Set(manifest?.objects.map((object) => object.name));
      newest = name.slice(this.manifests.length, -'.json'.length);
      // A damaged manifest may be put back, so whatever it could name stays.
      unused = unused.filter((object) => (manifest ? !used.has(object) : object.slice(0, STAMP_LENGTH) > newest));
    }
    if (unused.length === 0) return;
    const note = (): Promise<void> => this.noteAbandoned(newest, stampOf(ended.generation, ended.id));
    // A store that is full may take the note only afterwards.
    const isNoted = await note().then(
      () => true,
      () => false,
    );
    await this.store.delete(unused.map((name) => this.data + name));
    if (!isNoted) await note();
  }

  /** Whether this manifest landed after its attempt had been given up. It released nothing, and may lack objects. */
  async isAbandoned({ generation, id }: ListedCheckpoint): Promise<boolean> {
    const stamp = stampOf(String(generation), id);
    return (await this.listAbandoned()).some((name) => {
      const [after, upTo] = name.slice(this.abandoned.length).split('_');
      return stamp > after! && stamp <= upTo!;
    });
  }

  /** Deletes the notes of the generations before this one, and all questions and notes that sort before it. */
  async forgetGenerationsBefore(generation: string): Promise<void> {
    const earlier = (await this.store.list(this.generations)).filter((name) => name < this.generationName(generation));
    if (earlier.length > 0) await this.store.delete(earlier);
  }

  /**
   * Deletes the checkpoints from before a generation, so a caller that was paused cannot touch those of its successor.
   * In this order, an interruption leaves the newest checkpoint whole, or nothing that names the old instance.
   */
  async clear(generation: Pick<Generation, 'id' | 'confirm'>): Promise<void> {
    const limit = stampOf(generation.id, 0);
    const manifests = (await this.listManifests()).filter((name) => name < this.manifests + limit);
    await generation.confirm();
    await this.store.delete([this.markerName]);
    for (const name of manifests) await this.store.delete([name]);
    await this.store.delete((await this.store.list(this.data)).filter((name) => name < this.data + limit));
  }

  private async noteAbandoned(after: string, upTo: string): Promise<void> {
    const prefix = `${this.abandoned}${after}_`;
    await this.store.put(prefix + upTo, EMPTY);
    const covered = (await this.listAbandoned()).filter((name) => name.startsWith(prefix) && name < prefix + upTo);
    if (covered.length > 0) await this.store.delete(covered);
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

  private place(name: string): ObjectLabel {
    return checkpointPlace(`${this.store.address.replace(/\/$/, '')}/${name}`);
  }
}
