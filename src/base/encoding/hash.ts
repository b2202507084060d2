/** It differs in each process, so that keys which collide in one are no problem for the next. */
const SEED = (Math.random() * 2 ** 32) | 0;

/** A quick hash of some bytes, for tables in memory. */
export function hashOf(bytes: Uint8Array, from: number, to: number): number {
  let hash = SEED;
  for (let at = from; at < to; at++) hash = Math.imul(hash ^ bytes[at]!, 0x01000193);
  hash = Math.imul(hash ^ (hash >>> 15), 0x85ebca6b);
  return hash ^ (hash >>> 13);
}
