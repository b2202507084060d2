import { decode, encode } from '../encoding/codec.js';
import { FORMAT } from '../redis/record.js';
import {
  damagedObject,
  decodeManifest,
  encodeManifest,
  type Manifest,
  type ObjectRef,
  parseStored,
  sha256,
} from './manifest.js';
import type { ObjectStore } from './store.js';

/** A piece of a data object: packed writes to a group's tables, or an entry of a log. */
export type Part = [task: string, kind: 'writes' | 'entry', bytes: Buffer];

/** Sorts checkpoints and objects by age. */
const stampOf = (generation: string, id: number): string =>
  `${generation.padStart(15, '0')}-${String(id).padStart(10, '0')}`;
const STAMP_LENGTH = 26;

/** One job's objects in a checkpoint store. This is the one place that knows their names. */
export class Archive {
  private readonly manifests: string;
  private readonly data: string;
  private readonly marker: string;

  constructor(
    private readonly store: ObjectStore,
    job: string,
  ) {
    this.manifests = `${job}/checkpoints/`;
    this.data = `${job}/data/`;
    this.marker = `${job}/job.json`;
  }

  get address(): string {
    return this.store.address;
  }

  /** The instance of the job that these checkpoints belong to. */
  async instance(): Promise<string | undefined> {
    const bytes = await this.store.get(this.marker);
    return bytes && parseStored<{ instance: string }>(bytes, this.place(this.marker)).instance;
  }

  setInstance(instance: string): Promise<void> {
    return this.store.put(this.marker, Buffer.from(JSON.stringify({ format: FORMAT, instance })));
  }

  /** The newest complete checkpoint, as told by its name. */
  async newest(): Promise<{ name: string; generation: number; id: number } | undefined> {
    const name = (await this.listManifests()).at(-1);
    if (name === undefined) return undefined;
    const [generation, id] = name.slice(this.manifests.length, -'.json'.length).split('-').map(Number);
    return { name, generation: generation!, id: id! };
  }

  async readManifest(name: string): Promise<Manifest | undefined> {
    const bytes = await this.store.get(name);
    return bytes && decodeManifest(bytes, this.place(name));
  }

  writeManifest(manifest: Manifest): Promise<void> {
    return this.store.put(this.manifestName(manifest), encodeManifest(manifest));
  }

  /** `firstId` is the lowest number of a checkpoint that could hold these parts. `suffix` makes the name unique. */
  async writeObject(generation: string, firstId: number, suffix: string, parts: Part[]): Promise<ObjectRef> {
    const name = `${stampOf(generation, firstId)}-${suffix}`;
    const bytes = Buffer.from(encode(parts));
    await this.store.put(this.data + name, bytes);
    return { name, bytes: bytes.length, sha256: sha256(bytes), tasks: [...new Set(parts.map(([task]) => task))] };
  }

  /** The parts of an object that count, after checking its size and checksum. */
  async readObject(ref: ObjectRef): Promise<Part[]> {
    const place = this.place(this.data + ref.name);
    const bytes = await this.store.get(this.data + ref.name);
    if (!bytes) throw damagedObject(place, 'is missing');
    if (bytes.length !== ref.bytes) throw damagedObject(place, `has ${bytes.length} bytes instead of ${ref.bytes}`);
    if (sha256(bytes) !== ref.sha256) throw damagedObject(place, 'does not match its checksum');
    const tasks = new Set(ref.tasks);
    return decode<Part[]>(bytes).filter(([task]) => tasks.has(task));
  }

  /**
   * Deletes what `completed` has made needless. A later checkpoint can only use objects that this one uses, or ones
   * with a later stamp, so this is safe however late it runs.
   */
  async prune(completed: Manifest, keep: number): Promise<void> {
    const own = this.manifestName(completed);
    const older = (await this.listManifests()).filter((name) => name < own);
    const dropped = older.splice(0, Math.max(0, older.length - (keep - 1)));
    const kept = [completed, ...(await Promise.all(older.map((name) => this.readManifest(name))))];
    const used = new Set(kept.flatMap((manifest) => manifest?.objects.map(({ name }) => this.data + name) ?? []));
    if (dropped.length > 0) await this.store.delete(dropped);
    const limit = this.data + stampOf(completed.generation, completed.id);
    const unused = (await this.store.list(this.data)).filter(
      (name) => name.slice(0, this.data.length + STAMP_LENGTH) <= limit && !used.has(name),
    );
    if (unused.length > 0) await this.store.delete(unused);
  }

  /** In this order, an interruption leaves the newest checkpoint whole, or nothing that names the old instance. */
  async clear(): Promise<void> {
    await this.store.delete([this.marker]);
    for (const name of await this.listManifests()) await this.store.delete([name]);
    await this.store.delete(await this.store.list(this.data));
  }

  private async listManifests(): Promise<string[]> {
    return (await this.store.list(this.manifests)).filter((name) => /\/\d{15}-\d{10}\.json$/.test(name));
  }

  private manifestName({ generation, id }: Manifest): string {
    return `${this.manifests}${stampOf(generation, id)}.json`;
  }

  private place(name: string): string {
    return `${this.store.address.replace(/\/$/, '')}/${name}`;
  }
}
