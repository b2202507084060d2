// Checksums and format versions, with which checkpoints and savepoints detect a damaged or too new object.
import { createHash } from 'node:crypto';
import { checkFormat } from '../base/encoding/format.js';
import { SetupError } from '../base/errors.js';

export interface Checksum {
  bytes: number;
  sha256: string;
}

/** How error messages name a stored object. */
export interface ObjectLabel {
  /** The subject of the sentence that refuses the object's format version. */
  readonly subject: string;
  /** `reason` is a clause such as "is missing". */
  damaged(reason: string): Error;
}

/** An object of a checkpoint is missing or corrupt. */
export class DamagedObject extends SetupError {}

/** A `catch` handler that turns a `DamagedObject` into undefined, and rethrows any other error. */
export function unlessDamaged(error: unknown): undefined {
  if (!(error instanceof DamagedObject)) throw error;
}

export function checkpointLabel(address: string): ObjectLabel {
  return {
    subject: address,
    damaged: (reason) => new DamagedObject(`The checkpoint cannot be restored, because ${address} ${reason}.`),
  };
}

function sha256(pieces: (Uint8Array | string)[]): string {
  return pieces.reduce((hash, piece) => hash.update(piece), createHash('sha256')).digest('hex');
}

export const sizeOfPieces = (pieces: Uint8Array[]): number => pieces.reduce((sum, { length }) => sum + length, 0);

export const checksumOf = (pieces: Uint8Array[]): Checksum => ({ bytes: sizeOfPieces(pieces), sha256: sha256(pieces) });

export function verified(bytes: Buffer | undefined, expected: Checksum, { damaged }: ObjectLabel): Buffer {
  if (!bytes) throw damaged('is missing');
  if (bytes.length !== expected.bytes) throw damaged(`has ${bytes.length} bytes instead of ${expected.bytes}`);
  if (sha256([bytes]) !== expected.sha256) throw damaged('does not match its checksum');
  return bytes;
}

/** Reads JSON that carries a format version. */
export function parseStored<T>(bytes: Buffer, { subject, damaged }: ObjectLabel): T {
  let stored: T & { format?: unknown };
  try {
    stored = JSON.parse(bytes.toString());
  } catch {
    throw damaged('is not JSON');
  }
  if (typeof stored?.format !== 'number') throw damaged('has no format version');
  checkFormat(stored.format, subject);
  return stored;
}

type Kind = 'checkpoint' | 'savepoint';

/** Encodes a manifest as the JSON `{ format, sha256, [kind]: manifest }`, where the checksum covers the manifest. */
export function encodeManifest(kind: Kind, manifest: object, format: number): Buffer {
  return Buffer.from(JSON.stringify({ format, sha256: sha256([JSON.stringify(manifest)]), [kind]: manifest }));
}

export function decodeManifest<T>(kind: Kind, bytes: Buffer, label: ObjectLabel): T {
  const stored = parseStored<Record<Kind, T> & { sha256: string }>(bytes, label);
  if (stored.sha256 !== sha256([JSON.stringify(stored[kind]) ?? '']))
    throw label.damaged('does not match its checksum');
  return stored[kind];
}
