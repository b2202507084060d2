import { setTimeout as sleep } from 'node:timers/promises';
import type { Actor } from '../actors/context.js';
import { childOf, MAX_TIMEOUT_MS, unlessAborted } from '../base/async/signal.js';
import { counted, show } from '../base/describe.js';
import { SetupError, TimeoutError } from '../base/errors.js';
import { checkOptions } from '../base/settings.js';
import { type Duration, positiveMs } from '../base/time/duration.js';
import type { Key } from '../dispatcher/key-group.js';
import type { KeyOrder } from '../dispatcher/key-order.js';
import { replyOf } from '../dispatcher/outcome.js';
import { STATE_TABLE } from '../state/tables.js';
import { Fenced } from '../storage/redis/link.js';
import type { Shards } from '../storage/redis/shards.js';
import type { DeadLetterActions } from './dead-letter-actions.js';
import { eraseTraces } from './erase-traces.js';
import { type EraseResult, Erasure, type ErasureTarget, type Order } from './erasure.js';
import { GenerationWatch } from './generation-watch.js';
import { type JobView, POLL_INTERVAL_MS } from './job-view.js';
import { lettersOfGroup } from './read-dead-letters.js';
import { checkFormat2, DEFAULT_TIMEOUT_MS, type RequestSender } from './request-sender.js';

export type { EraseResult };

/** The default timeout of an erasure of several keys, or of one that purges the checkpoints. */
const LONG_TIMEOUT_MS = 600_000;
/** An upper bound on the encoded size of an order, but for a cell's key in it. */
const ORDER_BYTES = 32;
/** About how many fields one step of a scan looks at. Their values may be large, and Redis is blocked meanwhile. */
const SCAN_COUNT = 256;

/** Options of `erase`. */
export interface EraseOptions {
  /** Erases only in these actors, and in the steps with these ids. By default it is all of them. */
  only?: readonly (Actor | string)[];
  /** Resolves only once a checkpoint holds the erasure, so that no restore can bring the key back. */
  durable?: boolean;
  /**
   * Resolves only once the checkpoint store holds nothing of the key, savepoints aside. That implies `durable`, and
   * uploads the job's whole state anew. In a job without checkpoints there is nothing to wait for.
   */
  purgeCheckpoints?: boolean;
  /**
   * After this long, the promise rejects with a `TimeoutError`. The default is 30 s, or 10 minutes for several keys or
   * with `purgeCheckpoints`.
   */
  timeout?: Duration;
  /** Stops waiting. */
  signal?: AbortSignal;
}

/** The parts of a client that an erasure uses. */
interface ErasingClient {
  job: JobView;
  orders: RequestSender;
  letters: DeadLetterActions;
}

/** Validates the arguments of `erase`. */
export function erasureOf(keys: Key | readonly Key[], options: EraseOptions): Erasure {
  checkOptions(options, 'erase()', ['only', 'durable', 'purgeCheckpoints', 'timeout', 'signal']);
  for (const name of ['durable', 'purgeCheckpoints'] as const) {
    if (options[name] !== undefined && typeof options[name] !== 'boolean')
      throw new SetupError(`The option ${name} is ${show(options[name])}, but it must be true or false.`);
  }
  if (options.timeout !== undefined) positiveMs(options.timeout, 'The timeout');
  options.signal?.throwIfAborted();
  return new Erasure(keys, options.only);
}

/** Erases one key or several. It starts over whenever a restore or a failover may have undone a part of that. */
export async function eraseKey(
  client: ErasingClient,
  keys: Key | readonly Key[],
  options: EraseOptions,
): Promise<EraseResult> {
  const { job } = client;
  const erasure = erasureOf(keys, options);
  const { signal, purgeCheckpoints, durable } = options;
  const defaultMs = purgeCheckpoints || erasure.keys.size > 1 ? LONG_TIMEOUT_MS : DEFAULT_TIMEOUT_MS;
  const timeoutMs = positiveMs(options.timeout ?? defaultMs, 'The timeout');
  const waiting = childOf(job.signal);
  let progress = '';
  let watch: GenerationWatch | undefined;

  const eraseOnce = async (watch: GenerationWatch): Promise<void> => {
    await job.refresh();
    checkFormat2(job, 'erase a key');
    const { shards, definition } = job;
    if (durable && !definition.checkpoints) {
      const error = new SetupError(`An erasure cannot be durable, because the job '${job.name}' takes no checkpoints.`);
      throw Object.assign(error, { code: 'no-checkpoints' });
    }
    progress = 'it may be done in part';
    await erasure.run(targetOf(client, watch.signal));
    await eraseTraces(shards, erasure);
    if (purgeCheckpoints && definition.checkpoints) {
      progress =
        'it is done in Redis, but the checkpoints are not replaced yet, which needs the store and all sinks to work';
      const request = await shards.home.run('want-purge', {});
      await watch.until(([home]) => home!.purged >= request);
    } else if (durable) {
      progress = 'it is done in Redis, but no checkpoint holds that yet';
      const wanted = await shards.each((link) => link.run('want-checkpoint', { isPromised: true }));
      await watch.until((records) => records.every(({ completed }, shard) => completed > wanted[shard]!.epoch));
    }
  };
  const timeOut = (): void => {
    const what = erasure.keys.size === 1 ? 'a key' : counted(erasure.keys.size, 'key');
    const cause = watch?.workers === 0 ? ' No worker is running.' : '';
    const message = `Erasing ${what} in the job '${job.name}' timed out after ${timeoutMs} ms: ${progress}.${cause} It is safe to erase again.`;
    waiting.abort(new TimeoutError(message));
  };

  const timer = setTimeout(timeOut, Math.min(timeoutMs, MAX_TIMEOUT_MS));
  const onAbort = (): void => waiting.abort(signal?.reason);
  signal?.addEventListener('abort', onAbort);
  try {
    for (; ; await unlessAborted(sleep(POLL_INTERVAL_MS), waiting.signal)) {
      progress = 'Redis is out of reach, or the job is being restored';
      watch = undefined;
      try {
        if (!(await unlessAborted(job.refresh(), waiting.signal))) continue;
        watch = new GenerationWatch(job, waiting.signal);
        await watch.run(() => eraseOnce(watch!));
        return erasure.result;
      } catch (error) {
        waiting.signal.throwIfAborted();
        // An order is `unavailable` if a restore has left it unknown whether the job has it.
        if (!(error instanceof Fenced) && Object(error).code !== 'unavailable') throw error;
      }
    }
  } finally {
    clearTimeout(timer);
    signal?.removeEventListener('abort', onAbort);
    waiting.abort();
  }
}

function targetOf({ job, orders, letters }: ErasingClient, signal: AbortSignal): ErasureTarget {
  const { shards, definition } = job;
  // The erasure as a whole has a timeout, which aborts the signal.
  const delivery = { wantsReply: true, timeout: MAX_TIMEOUT_MS, signal };
  const send = async (order: Order): Promise<boolean> => {
    const bytes = ORDER_BYTES + 3 * ((order.value as KeyOrder)[1]?.length ?? 0);
    return replyOf((await orders.post(order, bytes, delivery))!) as boolean;
  };
  return {
    definition,
    send: (batch) => Promise.all(batch.map(send)),
    fields: (group, prefix) => fieldsOf(shards, group, prefix, signal),
    letters: (group) => lettersOfGroup(shards, group),
    discard: async (found) => void (await letters.sendOrders('discard', found, delivery)),
  };
}

/** `prefix` goes into a pattern, so it must hold no text of a user's. */
async function* fieldsOf(shards: Shards, group: number, prefix: string, signal: AbortSignal): AsyncGenerator<string> {
  const link = shards.ofGroup(group);
  const table = link.keys.table(group, STATE_TABLE);
  let cursor = '0';
  do {
    signal.throwIfAborted();
    const [next, flat] = await link.call((redis) =>
      redis.hscanBuffer(table, cursor, 'MATCH', `${prefix}*`, 'COUNT', SCAN_COUNT),
    );
    for (let at = 0; at < flat.length; at += 2) yield flat[at]!.toString();
    cursor = next.toString();
  } while (cursor !== '0');
}
