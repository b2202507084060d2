import { SetupError } from '../../base/errors.js';
import type { Archive, ListedCheckpoint } from '../archive.js';
import { imageOfCheckpoint } from './checkpoint-image.js';
import { SavepointFolder } from './folder.js';
import type { Image } from './image.js';

/** A listed checkpoint or savepoint. Its manifest is not read until `open` is called. */
export interface StoredSnapshot {
  kind: 'checkpoint' | 'savepoint';
  /** A checkpoint's number, or the name of a savepoint's folder. */
  name: string;
  location: string;
  /** Throws a `SetupError` if its manifest is damaged, or in a newer format. */
  open(): Promise<{ createdAt: string; image: Image }>;
  /** Whether the job has deleted it since it was listed, as it does with old checkpoints. */
  isGone(): Promise<boolean>;
}

/** What a job's store holds: its checkpoints, oldest first, and then its savepoints by name. */
export async function catalogOf(archive: Archive): Promise<StoredSnapshot[]> {
  const checkpoints = (await archive.checkpoints()).map((listed) => storedCheckpoint(archive, listed));
  return [...checkpoints, ...(await SavepointFolder.allOf(archive.store, archive.job)).map(storedSavepoint)];
}

export function storedSavepoint(folder: SavepointFolder): StoredSnapshot {
  const { location } = folder;
  return {
    kind: 'savepoint',
    name: location.replace(/.*[\\/]/, ''),
    location,
    async open() {
      const manifest = await folder.read();
      return { createdAt: manifest.createdAt, image: folder.imageOf(manifest) };
    },
    isGone: async () => false,
  };
}

function storedCheckpoint(archive: Archive, { name, id }: ListedCheckpoint): StoredSnapshot {
  return {
    kind: 'checkpoint',
    name: String(id),
    location: `${archive.address.replace(/\/$/, '')}/${name}`,
    async open() {
      const manifest = await archive.readManifest(name);
      if (!manifest) throw new SetupError(`Checkpoint ${id} is no longer in ${archive.address}.`);
      return { createdAt: manifest.createdAt, image: imageOfCheckpoint(archive, manifest) };
    },
    isGone: async () => (await archive.store.get(name)) === undefined,
  };
}
