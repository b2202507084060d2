import { unpackFromLua } from '../../base/encoding/lua-pack.js';
import type { JobRecord } from '../../storage/redis/record.js';
import type { ListedCheckpoint } from '../archive.js';

export const SHARD_FIELDS = [
  'status',
  'generation',
  'verified',
  'history',
  'server',
  'epoch',
  'checkpoint',
  'completed',
  'version',
  'heard',
] as const;

export type ShardState = Pick<JobRecord, (typeof SHARD_FIELDS)[number]>;

/**
 * Whether the store's newest checkpoint is later than this shard's data, which means that the shard has lost writes.
 */
export function isBehind({ verified, epoch }: ShardState, newest: ListedCheckpoint | undefined): boolean {
  if (!newest) return false;
  return newest.generation > Number(verified) || (newest.generation === Number(verified) && newest.id > epoch);
}

/**
 * Whether all shards were filled by the same restore, and none has gone back to before the last generation that ran.
 */
export function areOfOneRun(shards: ShardState[]): boolean {
  const ran = Math.max(...shards.map(({ verified }) => Number(verified)));
  return shards.every(
    ({ status, history, generation }) =>
      (status === 'running' || status === 'checking') && history === shards[0]!.history && Number(generation) >= ran,
  );
}

/**
 * Why the job cannot continue from these shards, or undefined if it can. Each shard may have lost its latest writes,
 * which is harmless unless a checkpoint or another shard has seen them. The shards must be fenced, so that their
 * versions do not change during the comparison.
 */
export function disagreementOf(shards: ShardState[], newest: ListedCheckpoint | undefined): string | undefined {
  if (!areOfOneRun(shards)) return 'a shard has lost its data';
  for (const [at, shard] of shards.entries()) {
    if (isBehind(shard, newest)) return `shard ${at} is behind the newest checkpoint`;
    const heard = shard.heard ? unpackFromLua<number[]>(shard.heard) : [];
    const lossy = heard.findIndex((version, other) => version > shards[other]!.version);
    if (lossy >= 0) return `shard ${lossy} has lost writes that shard ${at} has acted on`;
  }
  return undefined;
}
