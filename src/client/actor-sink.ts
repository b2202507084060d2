/*
 * A sink that sends a job's output to an actor of another job, exactly once.
 *
 * Released output never changes, and its records have rising ids. The writer appends them to the target's mailboxes in
 * pieces. One script appends a piece to a shard and stores there the id of its last record, so that the two are lost,
 * checkpointed and restored together. A batch that is written again skips what the target holds, and counts as written
 * only once a checkpoint of the target holds all of it. A stale writer needs no fence: it has the same records under
 * the same ids, and a piece is taken only if the stored id is still the one that its writer has read.
 *
 * actor-sink-writer.ts cuts batches into pieces, and actor-sink-target.ts talks to the target. actor-sink-positions.ts
 * has what is stored there, actor-sink-deadlock.ts frees jobs that wait for each other, and actor-sink-waits.ts logs.
 */
import { idOf, operatorOf, unknownHandler } from '../actors/actor.js';
import type { Actor, InputOf } from '../actors/context.js';
import { childOf } from '../base/async/signal.js';
import { messageOf, show } from '../base/describe.js';
import { isSetupError, SetupError } from '../base/errors.js';
import { checkFunction, checkId, checkOptions } from '../base/settings.js';
import type { Key } from '../dispatcher/key-group.js';
import type { StateFields } from '../state/fields.js';
import { DEFAULT_DATA_DIR } from '../storage/private-redis/data-dir.js';
import { findPrivateRedis } from '../storage/private-redis/private-redis.js';
import { Address } from '../storage/redis/address.js';
import { Servers } from '../storage/redis/servers.js';
import type { Job } from '../streams/job.js';
import type { Sink, SinkContext } from '../streams/sink.js';
import { sendsToOwnJob, Target } from './actor-sink-target.js';
import { writeBatch } from './actor-sink-writer.js';
import { JobView } from './job-view.js';
import type { ClientOptions } from './options.js';

/** Options of `actorSink`. `redis` and `dataDir` say where the other job is, if not on the sending worker's Redis. */
export interface ActorSinkOptions<T> extends ClientOptions {
  /** The key of the actor that gets a record. It must depend on the record alone. */
  key: (record: T) => Key;
}

/** What a handler accepts. One without an input accepts any record. */
type Accepted<Handler> = InputOf<Handler> extends [] ? unknown : InputOf<Handler>[0];

/** Where a sink's context holds the Redis of its worker. It is a symbol, so that other sinks do not come across it. */
export const WORKER_SERVERS: unique symbol = Symbol('servers');

/**
 * Where a sink says how many log entries it takes in one batch on commit. Each batch of an `actorSink` waits for a
 * checkpoint of the target, so with the usual number the sink would fall behind a sender that commits often.
 */
export const ENTRIES_ON_COMMIT: unique symbol = Symbol('entries on commit');

/**
 * Sends each record to a handler of an actor in another job, exactly once:
 * `actorSink('billing', invoice, 'add', { key: (order) => order.customer })`. The actor may be an `actorRef`.
 */
export function actorSink<H, Name extends keyof H & string, T extends Accepted<H[Name]> = Accepted<H[Name]>>(
  job: Job | string,
  actor: Actor<StateFields, H>,
  handler: Name,
  options: ActorSinkOptions<T>,
): Sink<T> {
  const name = checkId(typeof job === 'object' && job !== null && 'plan' in job ? job.name : job, 'The name of a job');
  const route = { operator: idOf(actor, 'actorSink()'), input: handler };
  if (typeof handler !== 'string') {
    throw new SetupError(`The handler of actorSink() is ${show(handler)}, but it must be a handler's name.`);
  }
  const operator = operatorOf(actor);
  if (operator && !operator.handlers!.includes(handler))
    throw new SetupError(unknownHandler(operator, handler).message);
  checkOptions(options, 'actorSink()', ['key', 'redis', 'dataDir']);
  const keyOf = checkFunction(options.key, 'The key of actorSink()');
  const address = options.redis === undefined ? undefined : new Address(options.redis);

  /** Connects to the target's Redis until `signal` aborts. */
  async function targetOf(context: SinkContext, signal: AbortSignal): Promise<Target> {
    const own = (context as { [WORKER_SERVERS]?: Servers })[WORKER_SERVERS];
    let servers = address === undefined && options.dataDir === undefined ? own : undefined;
    if (!servers) {
      const found = await findServers(name, address, options.dataDir ?? DEFAULT_DATA_DIR, signal);
      if (signal.aborted) found.close();
      signal.addEventListener('abort', () => found.close(), { once: true });
      servers = found;
    }
    return new Target(new JobView(name, servers, signal), route, context, own ?? servers);
  }

  const sink: Sink<T> = {
    async check(context) {
      if (name === context.job && address === undefined && options.dataDir === undefined) {
        throw sendsToOwnJob(context);
      }
    },
    async open(context) {
      const opened = childOf(context.signal);
      const close = async (): Promise<void> => opened.abort(new Error('The writer is closed.'));
      try {
        const target = await targetOf(context, opened.signal);
        const { written } = await target.attach();
        return { position: written, write: (batch) => writeBatch(batch, target, keyOf), close };
      } catch (error) {
        await close();
        throw error;
      }
    },
  };
  return Object.assign(sink, { [ENTRIES_ON_COMMIT]: 4096 });
}

/** A Redis that is not there yet gives an ordinary error, after which the sink is opened again. */
async function findServers(
  job: string,
  given: Address | undefined,
  dataDir: string,
  signal: AbortSignal,
): Promise<Servers> {
  const url = given ? undefined : await findPrivateRedis(dataDir);
  const address = url === undefined ? given : new Address(url);
  if (!address) throw new Error(`No private Redis is running in ${dataDir}: start '${job}' there, or give redis.`);
  try {
    return await Servers.find(address, signal);
  } catch (error) {
    if (isSetupError(error)) throw error;
    throw new Error(`Cannot reach the Redis of the job '${job}' at ${address.shown}: ${messageOf(error)}`);
  }
}
