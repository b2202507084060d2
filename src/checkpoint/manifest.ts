import { createHash } from 'node:crypto';
import { SetupError } from '../errors.js';
import { FORMAT } from '../redis/record.js';

/** A data object, and the tasks whose parts of it count. */
export interface ObjectRef {
  name: string;
  bytes: number;
  sha256: string;
  tasks: string[];
}

/** What makes a checkpoint complete. Bytes are in base64. */
export interface Manifest {
  job: string;
  instance: string;
  generation: string;
  id: number;
  createdAt: string;
  definition: string;
  /** The shards' hash tags. */
  shards: string[];
  /** A checkpoint with a lower number than this lacks a message that was acknowledged as durable. */
  promised: number;
  /** Each log's last finished entry, and its last entry. */
  logs: Record<string, [cursor: number, end: number]>;
  positions: Record<string, string>;
  watermarks?: string;
  splits?: string;
  /** In the order in which they are applied. */
  objects: ObjectRef[];
}

export const sha256 = (bytes: Uint8Array | string): string => createHash('sha256').update(bytes).digest('hex');

export function encodeManifest(checkpoint: Manifest): Buffer {
  return Buffer.from(JSON.stringify({ format: FORMAT, sha256: sha256(JSON.stringify(checkpoint)), checkpoint }));
}

/** `place` names the object in errors. */
export function decodeManifest(bytes: Buffer, place: string): Manifest {
  const stored = parseStored<{ sha256: string; checkpoint: Manifest }>(bytes, place);
  if (stored.sha256 !== sha256(JSON.stringify(stored.checkpoint) ?? ''))
    throw damagedObject(place, 'does not match its checksum');
  return stored.checkpoint;
}

/** Reads JSON that carries a format version. */
export function parseStored<T>(bytes: Buffer, place: string): T {
  let stored: T & { format?: unknown };
  try {
    stored = JSON.parse(bytes.toString());
  } catch {
    throw damagedObject(place, 'is not JSON');
  }
  if (typeof stored?.format !== 'number') throw damagedObject(place, 'has no format version');
  checkFormat(stored.format, place);
  return stored;
}

export function checkFormat(format: number, place: string): void {
  if (format > FORMAT) {
    throw new SetupError(
      `${place} is in format ${format}, but this version of Keyloom reads up to format ${FORMAT}: upgrade it.`,
    );
  }
}

/** A stored object is not as it was written. */
export class DamagedObject extends SetupError {}

export function damagedObject(place: string, reason: string): DamagedObject {
  return new DamagedObject(`The checkpoint cannot be restored, because ${place} ${reason}.`);
}
