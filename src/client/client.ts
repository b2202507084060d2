/*
 * The client folder lets any process call a job's actors, read its state and operate it. A client talks only to Redis,
 * never to a worker, and has to keep its promises through failovers and restores.
 *
 * - client.ts and options.ts are the public API. operations.ts does the same by names, for HTTP and the command line.
 * - job-view.ts and shard-view.ts cache the job record. read-job.ts retries a read through a restore.
 * - Sending: request-sender.ts builds a message, shard-producers.ts picks its shard, and shard-producer.ts sends
 *   batches and reads replies. pending-request.ts tracks one request, and timeout-cause.ts explains its timeout.
 *   foreign-actor.ts catches a message for an actor of another job.
 *   full-key-requests.ts sets aside those for a full key. The actor-sink files send a stream to another job's actor.
 * - Reading: key-report.ts (one key), scan.ts (all keys), the watch folder (changes), read-dead-letters.ts, and
 *   status-reader.ts with read-status-inputs.ts. state-owner.ts finds the declarations by which state is read.
 * - An "order" is a control message to a key group, which even a full job accepts. dead-letter-actions.ts (in the
 *   sequence that retry-order.ts gives), key-control.ts, erase.ts and discard-damaged-state.ts send orders.
 * - Erasing: erasure.ts has the steps, erase-traces.ts removes what lies outside the tables, and generation-watch.ts
 *   tells erase.ts when to start over.
 * - savepoints.ts asks the coordinator for a savepoint.
 *
 * Invariants:
 * - One client's messages to one key enter the mailbox in the order in which they were sent.
 * - A resend never runs a message twice. Redis drops a repeated batch by its serial number. That does not work
 *   across a restore, so a request that the restored job may have is sent again only if it has an idempotency key.
 * - A durable request resolves only once a completed checkpoint holds it.
 * - A client holds no session or lease, and writes no state: only a key group's owner does.
 */

import { setMaxListeners } from 'node:events';
import { checkActor, idOf } from '../actors/actor.js';
import { isActorRef } from '../actors/actor-ref.js';
import type { Actor, Caller, Sender } from '../actors/context.js';
import { readState } from '../actors/read-state.js';
import { address, senderFor } from '../actors/sender.js';
import { within } from '../base/async/signal.js';
import { show } from '../base/describe.js';
import { Copier } from '../base/encoding/storable.js';
import { SetupError } from '../base/errors.js';
import { checkId, checkOptions, wholeNumber } from '../base/settings.js';
import type { Savepoint, SavepointOptions, StopWithSavepointOptions } from '../checkpoint/savepoints/savepoint.js';
import type { DeadLetter, DeadLetterCounts, DeadLetterResult } from '../dispatcher/dead-letter.js';
import type { Key } from '../dispatcher/key-group.js';
import type { KeyOrder } from '../dispatcher/key-order.js';
import { replyOf } from '../dispatcher/outcome.js';
import { checkDelayedName } from '../dispatcher/request.js';
import type { JobStatus } from '../observe/status.js';
import type { PlainStateOf, StateFields } from '../state/fields.js';
import { DEFAULT_DATA_DIR } from '../storage/private-redis/data-dir.js';
import { findPrivateRedis } from '../storage/private-redis/private-redis.js';
import { fieldFetcher } from '../storage/redis/reads.js';
import { Servers } from '../storage/redis/servers.js';
import type { Job } from '../streams/job.js';
import { countsOf, OLDER_CHOICES } from './dead-letter-actions.js';
import { discardDamagedState } from './discard-damaged-state.js';
import type { EraseOptions, EraseResult } from './erase.js';
import { checkHostedToo, isOfOtherJob } from './foreign-actor.js';
import { JobView } from './job-view.js';
import type { KeyControlOptions } from './key-control.js';
import type { KeyReport } from './key-report.js';
import { Operations } from './operations.js';
import {
  type ClientOptions,
  type DeadLetterOptions,
  type DeadLetterRetryOptions,
  REQUEST_OPTIONS,
  type RequestOptions,
} from './options.js';
import { readJob } from './read-job.js';
import { RequestSender } from './request-sender.js';
import { askForSavepoint, listSavepoints } from './savepoints.js';
import { type ScannedKey, type ScanOptions, scanKeys } from './scan.js';
import type { ShardProducers } from './shard-producers.js';
import { stateOwnerOf } from './state-owner.js';
import { StatusReader } from './status-reader.js';
import type { WaitForOptions, WatchOptions } from './watch/watches.js';

/** How long `connect` waits for a job whose first worker is just starting. */
const CONNECT_WAIT_MS = 2000;
/** How long `close` waits for queued messages to be sent. */
const CLOSE_WAIT_MS = 2000;

/** A connection to a job's actors, from any process. Messages to one key run in the order this client sent them. */
export class Client {
  /** @internal */
  readonly operations: Operations;
  private readonly copier = new Copier();
  private readonly closing = new AbortController();
  private readonly job: JobView;
  private readonly requests: RequestSender;
  /** A separate sender for orders, so that they never queue behind messages that wait for room in a full job. */
  private readonly orders: RequestSender;
  /** The producers of `requests` and of `orders`. */
  private readonly allProducers: ShardProducers[];
  private readonly statusReader: StatusReader;
  private isClosed = false;

  /** @internal */
  constructor(name: string, servers: Servers) {
    const { signal } = this.closing;
    setMaxListeners(0, signal);
    signal.addEventListener('abort', () => servers.close(), { once: true });
    this.job = new JobView(name, servers, signal, () => {
      for (const producers of this.allProducers) producers.reroute();
    });
    this.statusReader = new StatusReader(name, servers, signal);
    this.requests = new RequestSender(this.job);
    this.orders = new RequestSender(this.job);
    this.allProducers = [this.requests.producers, this.orders.producers];
    this.operations = new Operations(this.job, this.requests, this.orders);
  }

  /**
   * Runs a handler, and resolves to its reply once its effects are committed: `client.call(account, 'a').deposit(5)`.
   */
  call<H>(actor: Actor<StateFields, H>, key: Key, options: RequestOptions = {}): Caller<H> {
    return senderFor((handler, input) => this.request(actor, key, handler, input, options, true));
  }

  /** Like `call`, but resolves once the message is in the mailbox. It waits while the job's backlog is full. */
  send<H>(actor: Actor<StateFields, H>, key: Key, options: RequestOptions = {}): Sender<H, Promise<void>> {
    return senderFor((handler, input) => this.request(actor, key, handler, input, options, false));
  }

  /** A key's committed state, read straight from Redis. No worker needs to be running. */
  state<S extends StateFields>(actor: Actor<S>, key: Key): Promise<PlainStateOf<S>>;
  /** The same for the step with this id. */
  state(step: string, key: Key): Promise<Record<string, unknown>>;
  async state(actor: Actor | string, key: Key): Promise<unknown> {
    this.checkOpen();
    idOf(actor, 'client.state()');
    const { job } = this;
    const read = (): Promise<unknown> => {
      const owner = stateOwnerOf(job, actor, 'client.state()');
      const fetchFields = fieldFetcher(job.shards, '');
      return readState(owner, key, { keyGroups: job.definition.keyGroups, fetchFields, now: job.clock.now() });
    };
    return readJob(job, 'state', {}, read);
  }

  /** Resolves to the first committed state of a key that meets `condition`, which may be the present one. */
  waitFor<S extends StateFields>(
    actor: Actor<S>,
    key: Key,
    condition: (state: PlainStateOf<S>) => unknown,
    options?: WaitForOptions,
  ): Promise<PlainStateOf<S>>;
  /** The same for the step with this id. */
  waitFor(
    step: string,
    key: Key,
    condition: (state: Record<string, unknown>) => unknown,
    options?: WaitForOptions,
  ): Promise<Record<string, unknown>>;
  async waitFor(
    subject: Actor | string,
    key: Key,
    condition: (state: never) => unknown,
    options: WaitForOptions = {},
  ): Promise<unknown> {
    this.checkOpen();
    return this.operations.watches.waitFor(subject, key, condition, options);
  }

  /** Yields a key's committed state: now, and then after commits that change it. A slow reader skips to the newest. */
  watch<S extends StateFields>(actor: Actor<S>, key: Key, options?: WatchOptions): AsyncIterable<PlainStateOf<S>>;
  /** The same for the step with this id. */
  watch(step: string, key: Key, options?: WatchOptions): AsyncIterable<Record<string, unknown>>;
  watch(subject: Actor | string, key: Key, options: WatchOptions = {}): AsyncIterable<unknown> {
    this.checkOpen();
    return this.operations.watches.watch(subject, key, options);
  }

  /** Yields the keys of an actor with their committed state, in no promised order, while the job goes on. */
  scan<S extends StateFields>(actor: Actor<S>, options?: ScanOptions): AsyncIterable<ScannedKey<PlainStateOf<S>>>;
  /** The same for the step with this id. */
  scan(step: string, options?: ScanOptions): AsyncIterable<ScannedKey>;
  scan(subject: Actor | string, options: ScanOptions = {}): AsyncIterable<ScannedKey<unknown>> {
    this.checkOpen();
    return scanKeys(this.job, subject, options);
  }

  /**
   * Stops a key's messages and timers from running until `resume`. They wait in order, and a pending attempt goes on.
   * Resolves to `false` if the key was paused already.
   */
  pause(actorOrStep: Actor | string, key: Key, options: KeyControlOptions = {}): Promise<boolean> {
    return this.order('pause', actorOrStep, key, ['pause'], options);
  }

  /** Lets a paused key run again. Resolves to `false` if it was not paused. */
  resume(actorOrStep: Actor | string, key: Key, options: KeyControlOptions = {}): Promise<boolean> {
    return this.order('resume', actorOrStep, key, ['resume'], options);
  }

  /**
   * Makes a key's failing or hanging message or timer a dead letter at once, without `onFailure`. Resolves to `false`
   * if the key has none.
   */
  skip(actorOrStep: Actor | string, key: Key, options: KeyControlOptions = {}): Promise<boolean> {
    return this.order('skip', actorOrStep, key, ['skip'], options);
  }

  /** Ends a key's wait for its next retry. Resolves to `false` if it was not waiting for one. */
  retryNow(actorOrStep: Actor | string, key: Key, options: KeyControlOptions = {}): Promise<boolean> {
    return this.order('retryNow', actorOrStep, key, ['retry-now'], options);
  }

  /** Cancels the delayed message that was sent to this key with this `name`. Resolves to `false` if there is none. */
  async cancelDelayed(actor: Actor, key: Key, name: string, options: KeyControlOptions = {}): Promise<boolean> {
    return this.order('cancelDelayed', actor, key, ['cancel', checkDelayedName(name)], options);
  }

  /** Removes all that the job holds under a key, or a list of keys, in every actor and step or in those of `only`. */
  async erase(key: Key | readonly Key[], options: EraseOptions = {}): Promise<EraseResult> {
    this.checkOpen();
    return this.operations.erase(key, options);
  }

  /**
   * A key's state, timers, open windows and waiting messages, in the actor or step with this id. It needs neither the
   * job's code nor a worker. Each collection is cut to `limit` items, 100 by default.
   */
  async inspect(operator: string, key: Key, options: { limit?: number } = {}): Promise<KeyReport> {
    checkOptions(options, 'client.inspect()', ['limit']);
    return this.operations.inspect(operator, key, wholeNumber(options.limit ?? 100, 'The limit', 1), {});
  }

  /**
   * Gives up what is stored for a key but cannot be decoded, so that the key runs again. If only a waiting message is
   * damaged, only that is lost; otherwise the key starts empty. It waits for a worker. It resolves to `false`, and
   * changes nothing, if the key is not damaged.
   */
  discardDamagedState(operator: string, key: Key): Promise<boolean> {
    return discardDamagedState(this.job, this.orders, operator, key);
  }

  /** The job's dead letters, oldest first. No worker needs to be running. */
  async deadLetters(options: DeadLetterOptions = {}): Promise<DeadLetter[]> {
    checkOptions(options, 'client.deadLetters()', ['limit', 'newestFirst', 'after']);
    const { newestFirst = false, after } = options;
    const limit = wholeNumber(options.limit ?? 1000, 'The limit', 1);
    if (after !== undefined && !(typeof after?.id === 'string' && Number.isFinite(after.at))) {
      throw new SetupError(`The option after is ${show(after)}, but it must be a dead letter.`);
    }
    return (await this.operations.letters({ limit, newestFirst, after }, {})).letters;
  }

  /** Sends these dead letters again, oldest first, and each once however often it is asked. It waits for a worker. */
  async retryDeadLetters(ids: readonly string[], options: DeadLetterRetryOptions = {}): Promise<DeadLetterResult[]> {
    checkOptions(options, 'client.retryDeadLetters()', ['older']);
    const { older } = options;
    if (older !== undefined && !OLDER_CHOICES.includes(older)) {
      throw new SetupError(`The option older is ${show(older)}, but it must be one of ${OLDER_CHOICES.join(', ')}.`);
    }
    return this.retryOrDiscard('retry', ids, older);
  }

  /** Deletes these dead letters. It waits for a worker. */
  discardDeadLetters(ids: readonly string[]): Promise<DeadLetterResult[]> {
    return this.retryOrDiscard('discard', ids);
  }

  /**
   * Sends all dead letters again that the job holds now and that can be retried, each key's in order. It waits for a
   * worker.
   */
  async retryAllDeadLetters(): Promise<DeadLetterCounts> {
    return countsOf(await this.operations.retryOrDiscard('retry', 'all', { wantsReply: true }));
  }

  /** Deletes all dead letters that the job holds now. It waits for a worker. */
  async discardAllDeadLetters(): Promise<DeadLetterCounts> {
    return countsOf(await this.operations.retryOrDiscard('discard', 'all', { wantsReply: true }));
  }

  /** Copies the job's state to a savepoint in its checkpoint store, while the job goes on. */
  async savepoint(options: SavepointOptions = {}): Promise<Savepoint> {
    checkOptions(options, 'client.savepoint()', ['name', 'timeout', 'signal']);
    return askForSavepoint(this.job, false, options);
  }

  /** Stops the job at a savepoint, after which all its workers end. If that fails, the job goes on. */
  async stopWithSavepoint(options: StopWithSavepointOptions = {}): Promise<Savepoint> {
    checkOptions(options, 'client.stopWithSavepoint()', ['name', 'drain', 'timeout', 'signal']);
    return askForSavepoint(this.job, true, options);
  }

  /** The newest 100 savepoints in the job's checkpoint store, newest first, as the job last saw them. */
  savepoints(): Promise<Savepoint[]> {
    return readJob(this.job, 'savepoints', {}, () => listSavepoints(this.job));
  }

  /**
   * What the whole job is doing, and what is wrong with it. It needs no worker, and does not wait for a Redis that is
   * down.
   */
  status(): Promise<JobStatus> {
    return this.statusReader.read();
  }

  /** Gives unsent messages a moment to leave, rejects whatever still waits, and frees the connections. */
  async close(): Promise<void> {
    this.isClosed = true;
    await within(
      CLOSE_WAIT_MS,
      Promise.all([
        this.operations.watches.close(),
        ...this.allProducers.map((producers) => producers.flush().then(() => producers.deleteReplies())),
      ]),
    );
    this.closing.abort(this.closedError());
    for (const producers of this.allProducers) producers.rejectAll(this.closing.signal.reason);
  }

  /** @internal */
  async findJob(): Promise<boolean> {
    return this.job.awaitRunning(CONNECT_WAIT_MS);
  }

  private async request(
    actor: Actor,
    key: Key,
    handler: string,
    input: unknown,
    options: RequestOptions,
    wantsReply: boolean,
  ): Promise<unknown> {
    const caller = wantsReply ? 'client.call()' : 'client.send()';
    this.checkOpen();
    // The job is not asked whether it has an actor given with its code: the message can wait for a worker that has it.
    const operator = isActorRef(actor) ? undefined : checkActor(actor, caller);
    checkOptions(options, caller, REQUEST_OPTIONS);
    if (!operator) {
      const outcome = await this.operations.request(
        { actor: actor.name, key, handler, input },
        { ...options, wantsReply },
      );
      return outcome && replyOf(outcome);
    }
    const message = address(operator, key, handler, input, this.copier);
    const { bytes } = this.copier;
    if (isOfOtherJob(operator, this.job.name)) await checkHostedToo(operator, this.job, options);
    const outcome = await this.requests.post(message, bytes, { ...options, wantsReply });
    return outcome && replyOf(outcome);
  }

  private async retryOrDiscard(
    action: 'retry' | 'discard',
    ids: readonly string[],
    older?: DeadLetterRetryOptions['older'],
  ): Promise<DeadLetterResult[]> {
    if (!Array.isArray(ids) || ids.some((id) => typeof id !== 'string')) {
      throw new SetupError(`client.${action}DeadLetters() takes an array of ids, not ${show(ids)}.`);
    }
    return (await this.operations.retryOrDiscard(action, ids, { wantsReply: true, older })) as DeadLetterResult[];
  }

  private async order(
    method: string,
    subject: Actor | string,
    key: Key,
    order: KeyOrder,
    options: KeyControlOptions,
  ): Promise<boolean> {
    this.checkOpen();
    checkOptions(options, `client.${method}()`, ['timeout', 'signal', 'durable']);
    return this.operations.order(idOf(subject, `client.${method}()`), key, order, options);
  }

  private checkOpen(): void {
    if (this.isClosed) throw this.closedError();
  }

  private closedError(): Error {
    return new Error(`The client of the job '${this.job.name}' is closed.`);
  }
}

/** Connects to a job, given as itself or by its name. A worker must have started the job at least once. */
export async function connect(app: Job | string, options: ClientOptions = {}): Promise<Client> {
  const job = checkId(typeof app === 'object' && app !== null && 'plan' in app ? app.name : app, 'The name of a job');
  checkOptions(options, 'connect()', ['redis', 'dataDir']);
  const { dataDir = DEFAULT_DATA_DIR } = options;
  const redis = options.redis ?? (await findPrivateRedis(dataDir));
  if (redis === undefined)
    throw new SetupError(`No private Redis is running in ${dataDir}: start a worker there, or give the redis option.`);
  const servers = await Servers.open(redis);
  const client = new Client(job, servers);
  try {
    if (await client.findJob()) return client;
    if ((await client.status()).state === 'restoring') {
      throw new SetupError(`The job '${job}' is being restored: try again once it runs.`);
    }
    throw new SetupError(`Redis at ${servers.shown} holds no job '${job}': check the name, and start a worker first.`);
  } catch (error) {
    await client.close();
    throw error;
  }
}
