import type { Checksum } from './integrity.js';

/** A data object, and the tasks whose parts of it count. */
export interface ObjectRef extends Checksum {
  name: string;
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

/** A manifest's optional bytes. */
export const bytesOf = (base64: string | undefined): Buffer | undefined =>
  base64 === undefined ? undefined : Buffer.from(base64, 'base64');

export function positionsFrom(stored: Manifest['positions']): Map<string, Buffer> {
  return new Map(Object.entries(stored).map(([task, text]) => [task, Buffer.from(text, 'base64')]));
}

export function positionsAsText(positions: ReadonlyMap<string, Buffer>): Manifest['positions'] {
  return Object.fromEntries(Array.from(positions, ([task, position]) => [task, position.toString('base64')]));
}
