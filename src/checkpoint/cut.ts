import { parseTask } from '../dispatcher/tasks.js';
import { decode, encode } from '../encoding/codec.js';
import { unpackFromLua } from '../encoding/lua-pack.js';
import type { LogRange } from '../redis/reads.js';
import { pairsOf } from '../redis/record.js';
import type { Manifest, ObjectRef } from './manifest.js';

/** Where everything stood at the moment that a checkpoint describes. */
export interface Cut {
  id: number;
  changes: number;
  logs: LogRange[];
  positions: Map<string, Buffer>;
  /** The session that held each task. */
  owners: Map<string, string>;
  watermarks: Buffer | undefined;
  splits: Buffer | undefined;
  definition: string;
}

type RawCut = [number, number, [Buffer, number, number][], Buffer[], Buffer[], Buffer | false, Buffer | false, Buffer];

export function parseCut(bytes: Buffer): Cut {
  const [id, changes, logs, positions, leases, watermarks, splits, definition] = unpackFromLua<RawCut>(bytes);
  return {
    id,
    changes,
    logs: logs.map(([task, cursor, end]) => ({ task: task.toString(), cursor, end })),
    positions: pairsOf(positions),
    owners: ownersOf(leases),
    watermarks: watermarks || undefined,
    splits: splits || undefined,
    definition: definition.toString(),
  };
}

export function ownersOf(leases: Buffer[]): Map<string, string> {
  return new Map(Array.from(pairsOf(leases), ([task, session]) => [task, session.toString()]));
}

/** A worker's answer in one phase of a checkpoint. */
export type Report =
  /** The tasks that it has covered, and after the cut, the objects that hold them. */
  { tasks: string[]; objects: ObjectRef[] } | { error: string };

/** What a complete checkpoint lets go: output up to these entries, and input up to these positions. */
export interface Released {
  id: number;
  sinks: Map<string, number>;
  splits: Map<string, Buffer>;
}

export function encodeReleased({ id, logs, positions }: Manifest): Buffer {
  const ofKind = <T>(record: Record<string, T>, kind: string): [string, T][] =>
    Object.entries(record).filter(([task]) => parseTask(task).kind === kind);
  return encode({
    id,
    sinks: new Map(ofKind(logs, 'sink').map(([task, [, end]]) => [task, end])),
    splits: new Map(ofKind(positions, 'split').map(([task, position]) => [task, Buffer.from(position, 'base64')])),
  } satisfies Released);
}

export function decodeReleased(bytes: Buffer | undefined): Released {
  return bytes ? decode<Released>(bytes) : { id: 0, sinks: new Map(), splits: new Map() };
}
