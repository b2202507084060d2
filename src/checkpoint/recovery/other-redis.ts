// Two deployments that share a store but not a Redis would keep restoring each other's checkpoints. They cannot reach
// each other, so they use the store for a liveness check: the newcomer writes an empty object, the "question", beside
// the note of the newest generation, and a live coordinator of that generation answers by deleting it. Unlike a
// heartbeat, this costs a running job no writes.
import { hostname } from 'node:os';
import { setTimeout as sleep } from 'node:timers/promises';
import { SetupError } from '../../base/errors.js';
import type { Logger } from '../../base/log/log.js';
import type { Link } from '../../storage/redis/link.js';
import { inspect } from '../../storage/redis/record.js';
import type { Archive, GenerationNote } from '../archive.js';
import { isRecovering } from './liveness.js';

/** How often a coordinator looks for a question. */
export const ANSWER_EVERY_MS = 2000;
/** Leaves time for a killed coordinator to be replaced. */
const MAX_WAIT_MS = 10_000;
const POLL_INTERVAL_MS = 200;

/** A worker or a command that is about to take a job's store over. */
export interface Claimant {
  readonly job: string;
  readonly archive: Archive | undefined;
  /** The address of the claimant's Redis, without credentials. */
  readonly redis: string;
  readonly home: Link;
  /** The generation that this worker last joined, if any. */
  readonly joinedGeneration?: string | undefined;
  readonly log?: Logger;
  readonly signal: AbortSignal;
}

export function noteOf({ redis, home }: Claimant, history: string): GenerationNote {
  return { redis, host: hostname(), server: home.server ?? '', history };
}

/**
 * Throws if the store's newest generation, `noted`, is alive on another Redis. If it ran on another Redis and does not
 * answer, this returns after a bounded wait. There is no wait if the same Redis was wiped, restarted or failed over.
 */
export async function refuseIfRunElsewhere(claimant: Claimant, noted: number): Promise<void> {
  const { job, archive, home, redis, log, signal } = claimant;
  if (!archive || noted <= Number(claimant.joinedGeneration ?? 0)) return;
  const seen = await inspect(home, ['status', 'restoredAt', 'generation', 'history']);
  if (Number(seen.generation) === noted || isRecovering(seen)) return;
  const note = await archive.generationNote(noted);
  // With the same history, this Redis is a replica of that one, and the rules for a failover apply.
  if (!note || note.history === seen.history || isSameRedis(claimant, note)) return;
  if ((await archive.instance()) === undefined) return;

  const place = `Redis at ${note.redis}${note.redis === redis ? `, as seen from ${note.host}` : ''}`;
  log?.info(`Job ${job} last ran on ${place}. Waiting up to ${MAX_WAIT_MS / 1000} s to see whether it still does.`);
  await archive.ask(noted);
  for (const deadline = performance.now() + MAX_WAIT_MS; performance.now() < deadline; ) {
    await sleep(POLL_INTERVAL_MS, undefined, { signal });
    const isAnswered = !(await archive.isAsked(noted));
    const newest = await archive.newestGeneration();
    const { generation } = await inspect(home, ['generation']);
    // Another worker has recovered the job on this very Redis, perhaps just after `noted` was read.
    // That also explains any change in the store.
    if (generation !== seen.generation || Number(generation) === newest) return;
    if (!isAnswered && newest <= noted) continue;
    throw new SetupError(
      `The job '${job}' is running on another Redis (${place}) with the same checkpoints in ${archive.address}: use that Redis, or another store or job name, or stop its workers first to move the job to ${redis}.`,
    );
  }
}

/**
 * Whether the note is about the claimant's own Redis. An equal address is not enough, since one such as `localhost`
 * means another server on another machine. So the host or the Redis process must match too, unless this worker has
 * already joined the job at that address.
 */
function isSameRedis(claimant: Claimant, note: GenerationNote): boolean {
  const { redis, host, server } = noteOf(claimant, '');
  if (redis !== note.redis) return false;
  return claimant.joinedGeneration !== undefined || host === note.host || server === note.server;
}
