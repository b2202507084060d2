import { createHash, randomUUID } from 'node:crypto';
import type { JobsOptions } from 'bullmq';
import { show } from '../../base/describe.js';
import { toJsonText } from '../../base/encoding/json-text.js';
import { SetupError } from '../../base/errors.js';
import { checkOptions, wholeNumber } from '../../base/settings.js';
import { type Duration, positiveMs, toMs } from '../../base/time/duration.js';
import type { Sink, SinkBatch, SinkContext } from '../../streams/sink.js';
import { FENCE, untilAborted } from '../redis-connection.js';
import { setAsideIfPaused } from './paused-list.js';
import { type BullmqQueueOptions, type BullmqRemoval, checkRemoval, QueueAddress } from './queue.js';

/** How BullMQ is to treat a job. Each option means what it means in BullMQ. */
export interface BullmqJobOptions {
  /** Counted from when the job is added to the queue. */
  delay?: Duration;
  /** Lower numbers go first, after all jobs that have no priority. */
  priority?: number;
  /** How many tries the queue's workers give the job in all. */
  attempts?: number;
  /** The wait between those tries. `type` is `'fixed'`, `'exponential'` or the name of a strategy of the workers. */
  backoff?: { type: string; delay?: Duration; jitter?: number };
  /** Which completed jobs are removed. */
  removeOnComplete?: BullmqRemoval;
  /** Which failed jobs are removed. */
  removeOnFail?: BullmqRemoval;
}

/** Settings of `bullmqSink`. */
export interface BullmqSinkOptions<T> extends BullmqQueueOptions {
  /** The name of each job. The default is the sink's id. */
  name?: string | ((record: T) => string);
  /** The options of each job. */
  jobOptions?: BullmqJobOptions | ((record: T) => BullmqJobOptions);
  /** For how long a record that is delivered again adds no second job, even if the first is gone. The default is 1 h. */
  deduplicateFor?: Duration;
}

const JOBS_PER_CALL = 500;
const MAX_PRIORITY = 2 ** 21 - 1;

// KEYS: the lane's hash. ARGV: the new owner.
const OPEN = `redis.call('HSET', KEYS[1], 'owner', ARGV[1]) return redis.call('HGET', KEYS[1], 'position')`;

// KEYS: the lane's hash. ARGV: owner, position.
const STORE = `${FENCE} redis.call('HSET', KEYS[1], 'position', ARGV[2])`;

/**
 * Adds a BullMQ job for each record, with the record as its data, at least once. A batch that was cut short is
 * added again, and that doubles a job only if the first has been removed and `deduplicateFor` has passed.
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
  const optionsOf = perRecord(options.jobOptions ?? {}, (given: BullmqJobOptions) => jobsOptions(given, what));

  async function* jobsOf(batch: SinkBatch<T>, { job, id, instance, lane }: SinkContext) {
    for await (const chunk of batch.chunks) {
      const jobs = chunk.records.flatMap((record, index) => {
        // BullMQ refuses ids with colons and ids that are integers, and ignores a job named after one of its keys.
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
        // The queue's settings belong to its other users. Errors reach the calls that they concern.
        const target = new Queue(queue, { connection: redis, prefix, skipMetasUpdate: true, skipVersionCheck: true });
        target.on('error', () => {});
        const write = async (batch: SinkBatch<T>): Promise<void> => {
          for await (const jobs of jobsOf(batch, context)) {
            await target.addBulk(jobs);
            await setAsideIfPaused(redis, address, 'back');
          }
          await redis.eval(STORE, 1, key, owner, batch.position);
        };
        return {
          position: position ?? undefined,
          write: (batch) => endpoint.explaining(() => untilAborted(redis, context.signal, () => write(batch))),
          close: () => target.close().finally(() => redis.disconnect()),
        };
      });
    },
  };
}

/** A fixed setting is checked at once, and one that depends on the record each time. */
function perRecord<T, Given, Checked>(
  setting: Given | ((record: T) => Given),
  check: (given: Given) => Checked,
): (record: T) => Checked {
  if (typeof setting === 'function') return (record) => check((setting as (record: T) => Given)(record));
  const checked = check(setting);
  return () => checked;
}

// BullMQ would refuse a whole call for one bad job, which would then be tried for ever.
function jobsOptions(given: BullmqJobOptions, what: string): JobsOptions {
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
