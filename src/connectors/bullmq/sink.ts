import { createHash, randomUUID } from 'node:crypto';
import type { JobsOptions } from 'bullmq';
import { show } from '../../base/describe.js';
import { toJsonText } from '../../base/encoding/json-text.js';
import { SetupError } from '../../base/errors.js';
import { checkOptions, wholeNumber } from '../../base/settings.js';
import { type Duration, positiveMs, toMs } from '../../base/time/duration.js';
import type { Sink, SinkBatch, SinkContext } from '../../streams/sink.js';
import { FENCE, untilAborted } from '../redis-connection.js';
import { moveWaitingIfPaused } from './paused-list.js';
import { type BullmqQueueOptions, type BullmqRemoval, checkRemoval, QueueAddress } from './queue.js';

/** How BullMQ is to treat a job. Each option means what it means in BullMQ. */
export interface BullmqJobOptions {
  /** Counted from when the job is added to the queue. */
  delay?: Duration;
  /** Lower numbers go first, after all jobs that have no priority. */
  priority?: number;
  /** How many attempts the queue's workers make at the job in all. */
  attempts?: number;
  /** The wait between attempts. `type` is `'fixed'`, `'exponential'` or the name of the workers' custom strategy. */
  backoff?: { type: string; delay?: Duration; jitter?: number };
  /** Which completed jobs are removed. */
  removeOnComplete?: BullmqRemoval;
  /** Which failed jobs are removed. */
  removeOnFail?: BullmqRemoval;
}

/** Options of `bullmqSink`. */
export interface BullmqSinkOptions<T> extends BullmqQueueOptions {
  /** The name of each job. The default is the sink's id. */
  name?: string | ((record: T) => string);
  /** The options of each job. */
  jobOptions?: BullmqJobOptions | ((record: T) => BullmqJobOptions);
  /**
   * For how long a redelivered record adds no second job, even if the first job has been removed. The default is 1 h.
   */
  deduplicateFor?: Duration;
}

const JOBS_PER_CALL = 500;
const MAX_PRIORITY = 2 ** 21 - 1;

// Makes the caller the lane's owner, and returns the stored position.
const OPEN = `local laneKey, owner = KEYS[1], ARGV[1]
redis.call('HSET', laneKey, 'owner', owner)
return redis.call('HGET', laneKey, 'position')`;

// Stores the position, if the caller still owns the lane.
const STORE = `${FENCE}
local laneKey, position = KEYS[1], ARGV[2]
redis.call('HSET', laneKey, 'position', position)`;

/**
 * Adds a BullMQ job for each record, with the record as its data, at least once. An interrupted batch is added again,
 * which duplicates a job only if the first has been removed and `deduplicateFor` has passed.
 */
export function bullmqSink<T>(queue: string, options: BullmqSinkOptions<T>): Sink<T> {
  const what = `bullmqSink(${show(queue)})`;
  checkOptions(options, what, ['redis', 'prefix', 'name', 'jobOptions', 'deduplicateFor']);
  const address = new QueueAddress(queue, options, what);
  const { endpoint, prefix } = address;
  const ttl = positiveMs(options.deduplicateFor ?? '1h', `The deduplicateFor option of ${what}`);
  const nameOf = perRecord<T, string | undefined, string | undefined>(options.name, (name) => {
    if (name === undefined || typeof name === 'string') return name;
    throw new SetupError(`The job name of ${what} is ${show(name)}, but it must be text.`);
  });
  const optionsOf = perRecord(options.jobOptions ?? {}, (given: BullmqJobOptions) => toBullmqOptions(given, what));

  async function* jobsOf(batch: SinkBatch<T>, { job, id, instance, lane }: SinkContext) {
    for await (const chunk of batch.chunks) {
      const jobs = chunk.records.flatMap((record, index) => {
        // The id is a hash, because BullMQ refuses ids with colons and integer ids, and ignores a job whose id is the
        // name of one of the queue's keys.
        const identity = JSON.stringify([job, id, instance, lane, chunk.idOf(index)]);
        const jobId = `keyloom-${createHash('sha256').update(identity).digest('hex').slice(0, 32)}`;
        try {
          const opts = { ...optionsOf(record), jobId, deduplication: { id: jobId, ttl } };
          return [{ name: nameOf(record) ?? id, data: JSON.parse(toJsonText(record)) as unknown, opts }];
        } catch (error) {
          batch.reject(record, error);
          return [];
        }
      });
      for (let first = 0; first < jobs.length; first += JOBS_PER_CALL) yield jobs.slice(first, first + JOBS_PER_CALL);
    }
  }

  return {
    check: ({ signal }) => address.check(signal),
    async open(context) {
      const { Queue } = await import('bullmq');
      return endpoint.open(context.signal, async (redis) => {
        const key = address.keyFor(context, context.lane);
        const owner = randomUUID();
        const position = (await redis.eval(OPEN, 1, key, owner)) as string | null;
        // Leave the queue's metadata to its other clients. Each error event also rejects the call that it concerns.
        const target = new Queue(queue, { connection: redis, prefix, skipMetasUpdate: true, skipVersionCheck: true });
        target.on('error', () => {});
        const write = async (batch: SinkBatch<T>): Promise<void> => {
          for await (const jobs of jobsOf(batch, context)) {
            await target.addBulk(jobs);
            await moveWaitingIfPaused(redis, address, 'back');
          }
          await redis.eval(STORE, 1, key, owner, batch.position);
        };
        return {
          position: position ?? undefined,
          write: (batch) => endpoint.withExplainedErrors(() => untilAborted(redis, context.signal, () => write(batch))),
          close: () => target.close().finally(() => redis.disconnect()),
        };
      });
    },
  };
}

/**
 * Turns a setting into a function of the record. A constant is validated at once, and a function's result on each call.
 */
function perRecord<T, Given, Checked>(
  setting: Given | ((record: T) => Given),
  check: (given: Given) => Checked,
): (record: T) => Checked {
  if (typeof setting === 'function') return (record) => check((setting as (record: T) => Given)(record));
  const checked = check(setting);
  return () => checked;
}

// Validates one job's options. BullMQ would reject a whole `addBulk` for one bad job, and it would be retried for ever.
function toBullmqOptions(given: BullmqJobOptions, what: string): JobsOptions {
  const known = ['delay', 'priority', 'attempts', 'backoff', 'removeOnComplete', 'removeOnFail'];
  checkOptions(given, `The jobOptions of ${what}`, known);
  const { delay, priority, attempts, backoff, removeOnComplete, removeOnFail } = given;
  const label = (option: string): string => `The job option ${option} of ${what}`;
  checkRemoval(removeOnComplete, label('removeOnComplete'));
  checkRemoval(removeOnFail, label('removeOnFail'));
  const checked: JobsOptions = { removeOnComplete, removeOnFail };
  if (delay !== undefined) checked.delay = toMs(delay, label('delay'));
  if (priority !== undefined) checked.priority = wholeNumber(priority, label('priority'), 0, MAX_PRIORITY);
  if (attempts !== undefined) checked.attempts = wholeNumber(attempts, label('attempts'), 1);
  if (backoff !== undefined) {
    checkOptions(backoff, label('backoff'), ['type', 'delay', 'jitter']);
    const { type, jitter = 0 } = backoff;
    if (typeof type !== 'string' || typeof jitter !== 'number' || !(jitter >= 0 && jitter <= 1)) {
      throw new SetupError(`${label('backoff')} is ${show(backoff)}, but it needs a type, and a jitter is 0 to 1.`);
    }
    checked.backoff = { ...backoff, delay: toMs(backoff.delay ?? 0, label('backoff.delay')) };
  }
  return checked;
}
