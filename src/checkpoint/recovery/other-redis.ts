// Two deployments that share a store but not a Redis would each restore the other's checkpoints, for ever. They cannot
// reach each other, so they talk through the store: the newcomer leaves a question beside the note of the newest
// generation, and a coordinator of that generation answers by deleting it. A job that nobody asks writes nothing.
import { hostname } from 'node:os';
import { setTimeout as sleep } from 'node:timers/promises';
import { SetupError } from '../../base/errors.js';
import type { Logger } from '../../base/log/log.js';
import type { Link } from '../../storage/redis/link.js';
import { inspect } from '../../storage/redis/record.js';
import type { Archive, GenerationNote } from '../archive.js';
import { isRecovering } from './occupancy.js';

/** How often a coordinator looks for a question. */
export const ANSWER_EVERY_MS = 2000;
/** Leaves time for a killed coordinator to be replaced. */
const PATIENCE_MS = 10_000;
const LOOK_AGAIN_MS = 200;

/** A worker or a command that is about to take a job's store over. */
export interface Claimant {
  readonly job: string;
  readonly archive: Archive | undefined;
  /** The address of its Redis, without credentials. */
  readonly redis: string;
  readonly home: Link;
  /** The generation that it last joined, if any. */
  readonly joinedGeneration?: string | undefined;
  readonly log?: Logger;
  readonly signal: AbortSignal;
}

export function noteOf({ redis, home }: Claimant, history: string): GenerationNote {
  return { redis, host: hostname(), server: home.server ?? '', history };
}

/**
 * Throws if the store's newest generation, `noted`, is alive on another Redis. If it ran on another and gives no answer,
 * this returns after a bounded wait. A Redis that was wiped, restarted or failed over is not waited for.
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
  log?.info(`Job ${job} last ran on ${place}. Waiting up to ${PATIENCE_MS / 1000} s to see whether it still does.`);
  await archive.ask(noted);
  for (const deadline = performance.now() + PATIENCE_MS; performance.now() < deadline; ) {
    await sleep(LOOK_AGAIN_MS, undefined, { signal });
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

/** On another machine the same address may lead elsewhere, as `localhost` does. A worker that has joined knows better. */
function isSameRedis(claimant: Claimant, note: GenerationNote): boolean {
  const { redis, host, server } = noteOf(claimant, '');
  if (redis !== note.redis) return false;
  return claimant.joinedGeneration !== undefined || host === note.host || server === note.server;
}
