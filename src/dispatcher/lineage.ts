import { createHash } from 'node:crypto';
import { murmur3 } from './key-group.js';

/**
 * A message is identified by an origin, a 52-bit hash of the way it came, and by the sequence number of the input that
 * started it. Both follow from the input alone, so a replay gives the same ids.
 */
export interface Lineage {
  readonly origin: number;
  readonly sequence: number;
}

const TWO_TO_32 = 2 ** 32;

/** The origin of the `branch`th thing that came of `origin`. */
export function descend(origin: number, branch: number): number {
  const high = (origin / TWO_TO_32) | 0;
  const low = murmur3(origin | 0, high ^ Math.imul(branch, 0x9e3779b1));
  return (murmur3(high + branch, low) & 0xfffff) * TWO_TO_32 + (low >>> 0);
}

export function originOf(name: string): number {
  let origin = name.length;
  for (let at = 0; at < name.length; at++) origin = descend(origin, name.charCodeAt(at));
  return origin;
}

/** The origin and sequence that stand for these names, in any process. */
export function lineageOfNames(names: string[]): [origin: number, sequence: number] {
  const digest = createHash('sha256').update(JSON.stringify(names)).digest();
  return [(digest.readUInt32BE(0) & 0xfffff) * TWO_TO_32 + digest.readUInt32BE(4), digest.readUInt32BE(8) >>> 1];
}

/** The start of an instance's id, which those that follow it by way of savepoints keep. */
export const ROOT_CHARS = 12;

export function messageIdOf(instance: string, { origin, sequence }: Lineage): string {
  return `${instance.slice(0, ROOT_CHARS)}-${origin.toString(36)}-${sequence.toString(36)}`;
}
