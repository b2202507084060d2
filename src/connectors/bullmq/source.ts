/*
 * The connectors/bullmq folder reads and writes BullMQ queues. In this folder, "job" usually means a BullMQ job.
 *
 * A queue cannot be replayed, but a source must be. So the reader (reader.ts) takes and locks jobs through a BullMQ
 * worker (consumer.ts), appends them to a Redis stream beside the queue, the journal (journal.ts), and reads its
 * records from the journal. Its position is a journal entry id. The sink (sink.ts) adds jobs with deterministic ids.
 * queue.ts validates a queue's address, and paused-list.ts keeps paused queues working with BullMQ 5.
 *
 * Invariants:
 * - A job stays active until a checkpoint covers its journal entry. Only then is it completed.
 * - An entry is removed only after its job has finished. A job that stalls and is delivered again is therefore
 *   recognized, and is not journaled twice.
 * - A job that was taken but never journaled goes back to the front of the queue.
 * - Only the newest reader can use the journal. BullMQ's own calls cannot be fenced.
 */

import { show } from '../../base/describe.js';
import { type BigIntegers, checkBigIntegers } from '../../base/encoding/big-integers.js';
import { SourceJson } from '../../base/encoding/source-json.js';
import { checkOptions, wholeNumber } from '../../base/settings.js';
import { type Duration, positiveMs } from '../../base/time/duration.js';
import type { Source } from '../../streams/source.js';
import { NO_ENTRY } from '../redis-streams/entries.js';
import { type BullmqQueueOptions, type BullmqRemoval, checkRemoval, QueueAddress } from './queue.js';
import { type BullmqJob, QueueReader } from './reader.js';

/** Options of `bullmqSource`. */
export interface BullmqSourceOptions extends BullmqQueueOptions {
  /** How many jobs may be active, waiting for a checkpoint, before the source pauses. The default is 50,000. */
  maxActive?: number;
  /** BullMQ's lock duration: how long jobs stay locked while no worker reads the source. The default is 30 s. */
  lock?: Duration;
  /**
   * Which completed jobs are removed, for jobs without this option of their own. By default all are kept, as in BullMQ.
   */
  removeOnComplete?: BullmqRemoval;
  /** Keeps every digit of whole numbers beyond 2⁵³ in jobs' data. Without it they are rounded, with a warning. */
  bigIntegers?: BigIntegers;
}

/**
 * Takes the jobs of a BullMQ queue. A job stays active until a checkpoint covers it, and is then completed. Each job
 * counts exactly once, provided that the queue's Redis keeps its data and the queue has no other consumer.
 */
export function bullmqSource<Data = unknown>(queue: string, options: BullmqSourceOptions): Source<BullmqJob<Data>> {
  const what = `bullmqSource(${show(queue)})`;
  checkOptions(options, what, ['redis', 'prefix', 'maxActive', 'lock', 'removeOnComplete', 'bigIntegers']);
  const address = new QueueAddress(queue, options, what);
  checkRemoval(options.removeOnComplete, `The removeOnComplete option of ${what}`);
  const parsing = { bigIntegers: checkBigIntegers(options.bigIntegers, `The bigIntegers option of ${what}`) };
  const limits = {
    lockMs: wholeNumber(
      positiveMs(options.lock ?? '30s', `The lock option of ${what}`),
      `The lock option of ${what}, in milliseconds,`,
      100,
      2 ** 31 - 1,
    ),
    maxActive: wholeNumber(options.maxActive ?? 50_000, `The maxActive option of ${what}`, 1),
  };

  const source: Source<BullmqJob<Data>, string> = {
    bounded: false,
    discardsInput: true,
    async splits({ signal }) {
      await address.check(signal);
      return [`${address.prefix}:${queue}`];
    },
    async open(_split, position, context) {
      const { Consumer } = await import('./consumer.js');
      return address.endpoint.open(context.signal, async (redis) => {
        const token = `keyloom:${context.job}:${context.id}`;
        const consumer = new Consumer(redis, address, token, limits.lockMs, options.removeOnComplete);
        const json = new SourceJson(parsing, context);
        const reader = new QueueReader<Data>(address, redis, consumer, limits, context, json, position ?? NO_ENTRY);
        await reader.open().catch(async (error: unknown) => {
          await reader.close();
          throw error;
        });
        return reader;
      });
    },
  };
  return source;
}
