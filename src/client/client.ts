import { randomBytes } from 'node:crypto';
import { setMaxListeners } from 'node:events';
import { checkActor } from '../actors/actor.js';
import type { Actor, Caller, Sender } from '../actors/context.js';
import { readState } from '../actors/inspect.js';
import type { Operator } from '../actors/operator.js';
import { address, senderFor } from '../actors/sender.js';
import type { DeadLetter } from '../dispatcher/dead-letter.js';
import type { Key } from '../dispatcher/key-group.js';
import { originOf } from '../dispatcher/lineage.js';
import { requestOf } from '../dispatcher/request.js';
import { positiveMs } from '../duration.js';
import { DEFAULT_DATA_DIR } from '../embedded/data-dir.js';
import { findEmbeddedRedis } from '../embedded/embedded-redis.js';
import { decode } from '../encoding/codec.js';
import { Copier } from '../encoding/storable.js';
import { SetupError, TerminalError } from '../errors.js';
import { Fenced } from '../redis/link.js';
import { fieldFetcher } from '../redis/reads.js';
import { Servers } from '../redis/servers.js';
import type { Savepoint, SavepointOptions, StopOptions } from '../savepoints/savepoint.js';
import { checkId, checkOptions, wholeNumber } from '../settings.js';
import { unlessAborted, within } from '../signal.js';
import type { SnapshotOf, StateFields } from '../state/fields.js';
import { DEAD_LETTER_TABLE } from '../state/tables.js';
import { Couriers } from './couriers.js';
import { JobView } from './job-view.js';
import type { ClientOptions, RequestOptions } from './options.js';
import { Pending } from './pending.js';
import { askForSavepoint, listSavepoints } from './savepoints.js';

const DEFAULT_TIMEOUT_MS = 30_000;
/** How long `connect` waits for a job whose first worker is just starting. */
const CONNECT_PATIENCE_MS = 2000;
const CLOSE_PATIENCE_MS = 2000;

/** A connection to a job's actors, from any process. Messages to one key run in the order this client sent them. */
export class Client {
  private readonly id = randomBytes(8).toString('hex');
  private readonly origin = originOf(this.id);
  private readonly copier = new Copier();
  private readonly closing = new AbortController();
  private readonly job: JobView;
  private readonly couriers: Couriers;
  /** A random start keeps the message ids of two clients apart even if their origins collide. */
  private sequence = randomBytes(3).readUIntBE(0, 3);
  private isClosed = false;

  /** @internal */
  constructor(name: string, servers: Servers) {
    const { signal } = this.closing;
    setMaxListeners(0, signal);
    signal.addEventListener('abort', () => servers.close(), { once: true });
    this.job = new JobView(name, servers, signal, () => this.couriers.rearrange());
    this.couriers = new Couriers(this.id, this.job);
  }

  /** Runs a handler, and resolves to its reply once its effects are committed: `client.call(account, 'a').deposit(5)`. */
  call<H>(actor: Actor<StateFields, H>, key: Key, options: RequestOptions = {}): Caller<H> {
    return senderFor((handler, input) => this.request(actor, key, handler, input, options, this.id));
  }

  /** Like `call`, but resolves once the message is in the mailbox. It waits while the job's backlog is full. */
  send<H>(actor: Actor<StateFields, H>, key: Key, options: RequestOptions = {}): Sender<H, Promise<void>> {
    return senderFor((handler, input) => this.request(actor, key, handler, input, options, undefined));
  }

  /** A key's committed state, read straight from Redis. No worker needs to be running. */
  async state<S extends StateFields>(actor: Actor<S>, key: Key): Promise<SnapshotOf<S>> {
    const operator = this.operatorOf(actor, 'client.state()');
    const { job } = this;
    const read = async (): Promise<unknown> => {
      // The job may have been restored with other groups or shards, where the key would seem to have no state.
      if (!(await job.look())) throw new Fenced('Redis does not hold the running job');
      this.checkHosted(operator);
      const fetchFields = fieldFetcher(job.shards, '');
      return readState(operator, key, { keyGroups: job.definition.keyGroups, fetchFields, now: job.clock.now() });
    };
    return (await this.reading('state', read)) as SnapshotOf<S>;
  }

  /** Up to `limit` of the job's dead letters (1,000 by default), sorted oldest first. */
  async deadLetters(options: { limit?: number } = {}): Promise<DeadLetter[]> {
    checkOptions(options, 'client.deadLetters()', ['limit']);
    const limit = wholeNumber(options.limit ?? 1000, 'The limit', 1);
    const letters = new Map<string, DeadLetter>();
    for (let group = 0; group < this.job.definition.keyGroups && letters.size < limit; group++) {
      const link = this.job.shards.ofGroup(group);
      let cursor = '0';
      do {
        const scan = (): Promise<[Buffer, Buffer[]]> =>
          link.call((redis) => redis.hscanBuffer(link.keys.table(group, DEAD_LETTER_TABLE), cursor, 'COUNT', 200));
        const [next, flat] = await this.reading('dead letters', scan);
        for (let at = 0; at < flat.length; at += 2) letters.set(flat[at]!.toString(), decode(flat[at + 1]!));
        cursor = next.toString();
      } while (cursor !== '0' && letters.size < limit);
    }
    return [...letters.values()]
      .sort((a, b) => a.at - b.at || a.id.localeCompare(b.id, 'en', { numeric: true }))
      .slice(0, limit);
  }

  /** Copies the job's state to a savepoint in its checkpoint store, while the job goes on. */
  async savepoint(options: SavepointOptions = {}): Promise<Savepoint> {
    checkOptions(options, 'client.savepoint()', ['name', 'timeout', 'signal']);
    return askForSavepoint(this.job, false, options);
  }

  /** Stops the job at a savepoint, after which all its workers end. If that fails, the job goes on. */
  async stopWithSavepoint(options: StopOptions = {}): Promise<Savepoint> {
    checkOptions(options, 'client.stopWithSavepoint()', ['name', 'drain', 'timeout', 'signal']);
    return askForSavepoint(this.job, true, options);
  }

  /** The newest 100 savepoints in the job's checkpoint store, newest first, as the job last saw them. */
  savepoints(): Promise<Savepoint[]> {
    return this.reading('savepoints', () => listSavepoints(this.job));
  }

  /** Gives unsent messages a moment to leave, rejects whatever still waits, and frees the connections. */
  async close(): Promise<void> {
    this.isClosed = true;
    await within(CLOSE_PATIENCE_MS, this.couriers.sent());
    this.closing.abort(this.closedError());
    this.couriers.rejectAll(this.closing.signal.reason);
  }

  /** @internal */
  async findJob(): Promise<boolean> {
    return this.job.awaitRunning(CONNECT_PATIENCE_MS);
  }

  private async request(
    actor: Actor,
    key: Key,
    handler: string,
    input: unknown,
    options: RequestOptions,
    replyTo: string | undefined,
  ): Promise<unknown> {
    const caller = replyTo ? 'client.call()' : 'client.send()';
    const operator = this.operatorOf(actor, caller);
    checkOptions(options, caller, ['idempotencyKey', 'delay', 'timeout', 'signal', 'durable']);
    const { signal, durable = false } = options;
    signal?.throwIfAborted();
    if (durable && !this.job.definition.checkpoints) {
      throw new SetupError(`A request cannot be durable, because the job '${this.job.name}' takes no checkpoints.`);
    }
    const sequence = ++this.sequence;
    // A durable request is sent again if Redis loses it, so it must be safe to repeat.
    const idempotencyKey = options.idempotencyKey ?? (durable ? `${this.id}-${sequence}` : undefined);
    const now = this.job.clock.now();
    const request = requestOf({ idempotencyKey, delay: options.delay }, replyTo, now);
    const { route, key: text, value } = address(operator, key, handler, input, this.copier);
    const message = {
      route,
      key: text,
      value,
      time: undefined,
      watermark: undefined,
      origin: this.origin,
      sequence,
      request,
    };
    const delayMs = replyTo ? (request?.notBefore ?? now) - now : 0;
    const timeoutMs =
      delayMs + (options.timeout === undefined ? DEFAULT_TIMEOUT_MS : positiveMs(options.timeout, 'The timeout'));
    const pending = new Pending(message, this.copier.bytes, durable, {
      timeoutMs,
      signal,
      onSettled: () => this.couriers.forget(sequence),
    });
    this.couriers.add(pending);
    return pending.promise;
  }

  /** The job need not have the actor yet: a message waits for the code that does. */
  private operatorOf(actor: Actor, caller: string): Operator {
    if (this.isClosed) throw this.closedError();
    return checkActor(actor, caller);
  }

  private checkHosted(operator: Operator): void {
    const { actors } = this.job.definition;
    if (actors.includes(operator.id)) return;
    const known = actors.length > 0 ? `its actors are ${actors.join(', ')}` : 'it has none';
    throw new TerminalError(`The job '${this.job.name}' has no actor '${operator.id}'; ${known}.`, {
      code: 'unknown-actor',
    });
  }

  /** Reads through a restore, within the default timeout. */
  private async reading<T>(what: string, read: () => Promise<T>): Promise<T> {
    const timeout = AbortSignal.timeout(DEFAULT_TIMEOUT_MS);
    try {
      for (;;) {
        try {
          return await unlessAborted(read(), timeout);
        } catch (error) {
          if (!(error instanceof Fenced)) throw error;
          await unlessAborted(this.job.awaitRunning(DEFAULT_TIMEOUT_MS), timeout);
        }
      }
    } catch (error) {
      if (error !== timeout.reason) throw error;
      const message = `Reading the ${what} of the job '${this.job.name}' timed out: Redis is out of reach, or the job is being restored.`;
      throw Object.assign(new Error(message), { name: 'TimeoutError' });
    }
  }

  private closedError(): Error {
    return new Error(`The client of the job '${this.job.name}' is closed.`);
  }
}

/** Connects to a job by its name. A worker must have started the job at least once. */
export async function connect(job: string, options: ClientOptions = {}): Promise<Client> {
  checkId(job, 'The name of a job');
  checkOptions(options, 'connect()', ['redis', 'dataDir']);
  const { dataDir = DEFAULT_DATA_DIR } = options;
  const redis = options.redis ?? (await findEmbeddedRedis(dataDir));
  if (redis === undefined)
    throw new SetupError(`No private Redis is running in ${dataDir}: start a worker there, or give the redis option.`);
  const servers = await Servers.open(redis);
  const client = new Client(job, servers);
  try {
    if (await client.findJob()) return client;
    throw new SetupError(`Redis at ${servers.shown} holds no job '${job}': check the name, and start a worker first.`);
  } catch (error) {
    await client.close();
    throw error;
  }
}
