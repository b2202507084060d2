import { decode, encode } from '../base/encoding/codec.js';
import { unpackFromLua } from '../base/encoding/lua-pack.js';
import { parseTask } from '../dispatcher/tasks.js';
import { TUPLES } from '../storage/redis/protocol.js';
import type { LogRange } from '../storage/redis/reads.js';
import { pairsOf } from '../storage/redis/record.js';
import type { Manifest, ObjectRef } from './manifest.js';

/** The state of all logs, positions and leases at the moment that a checkpoint describes. */
export interface Cut {
  id: number;
  /** Each shard's change counter. */
  changes: number[];
  /** See `Manifest.promised`. */
  promised: number;
  logs: LogRange[];
  positions: Map<string, Buffer>;
  /** The session that held each task. */
  owners: Map<string, string>;
  watermarks: Buffer | undefined;
  splits: Buffer | undefined;
  definition: string;
}

/** Merges the shards' packed cuts. Returns undefined unless every shard has a cut for the checkpoint `id`. */
export function joinCuts(id: number, shards: (Buffer | undefined)[]): Cut | undefined {
  const cuts = shards
    .flatMap((bytes) => (bytes ? [TUPLES.Cut.decode(unpackFromLua(bytes))] : []))
    .filter(({ checkpoint }) => checkpoint === id);
  if (cuts.length < shards.length) return undefined;
  const { watermarks, splits, definition } = cuts[0]!;
  return {
    id,
    changes: cuts.map(({ changes }) => changes),
    promised: Math.max(...cuts.map(({ promised }) => promised)),
    logs: cuts.flatMap(({ logs }) => logs).map(({ task, cursor, last }) => ({ task, cursor, end: last })),
    positions: pairsOf(cuts.flatMap(({ positions }) => positions)),
    owners: ownersOf(cuts.flatMap(({ leases }) => leases)),
    watermarks,
    splits,
    definition: definition!,
  };
}

export function ownersOf(leases: Buffer[]): Map<string, string> {
  return new Map(Array.from(pairsOf(leases), ([task, session]) => [task, session.toString()]));
}

/** A worker's answer in one phase of a checkpoint. */
export type PhaseReport =
  /** The tasks that the worker has prepared or uploaded, and in the upload phase, the objects that hold their data. */
  { tasks: string[]; objects: ObjectRef[] } | { error: string };

/**
 * What a complete checkpoint releases: sinks may deliver up to these output log entries, and sources may acknowledge
 * input up to these positions.
 */
export interface Released {
  id: number;
  sinks: Map<string, number>;
  splits: Map<string, Buffer>;
}

export function encodeReleased({ id, logs, positions }: Pick<Manifest, 'id' | 'logs' | 'positions'>): Buffer {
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
