import { checkActor } from '../actors/actor.js';
import type { Actor, Caller, Sender } from '../actors/context.js';
import { readState } from '../actors/inspect.js';
import { address, senderFor } from '../actors/sender.js';
import { show } from '../describe.js';
import type { DeadLetter } from '../dispatcher/dead-letter.js';
import type { Key } from '../dispatcher/key-group.js';
import { replyOf } from '../dispatcher/outcome.js';
import { type MessageOptions, requestOf } from '../dispatcher/request.js';
import { type Duration, toMs } from '../duration.js';
import { decode } from '../encoding/codec.js';
import { Copier, clone } from '../encoding/storable.js';
import { SetupError } from '../errors.js';
import { checkOptions, wholeNumber } from '../settings.js';
import type { SnapshotOf, StateFields } from '../state/fields.js';
import { DEAD_LETTER_TABLE } from '../state/tables.js';
import { type Job, job, planOf } from '../streams/job.js';
import { decodeSplitPosition, SplitFeed } from '../streams/split-feed.js';
import { Simulation } from './simulation.js';

/** Options of `testJob`. */
export interface TestOptions {
  /** Where the clock starts, in epoch milliseconds. The default is 0. */
  now?: number | Date;
  /**
   * Turns on crash mode: at points that follow from this seed, the worker loses its memory and all uncommitted work,
   * and goes on from the stored bytes. Results change only if handlers keep state outside `ctx`.
   */
  crashSeed?: number;
  /** Names the splits of sources that are to have several. By default each source has one. */
  splits?: Record<string, string[]>;
  /** How long, in real time, to wait for an async handler before leaving it pending. The default is 1 s. */
  patience?: Duration;
}

/**
 * A job running in memory on the production engine. Its sources and sinks are never opened: the test pushes the
 * records and reads the output. Every method that returns a promise resolves once the job has nothing left to do.
 */
export class TestJob {
  /** What the job would have logged as warnings. */
  readonly warnings: string[] = [];
  private readonly simulation: Simulation;
  private readonly feeds = new Map<string, Map<string, SplitFeed>>();
  private readonly patienceMs: number;
  private requests = 0;
  private queue: Promise<unknown> = Promise.resolve();

  /** @internal */
  constructor(app: Job, options: TestOptions) {
    checkOptions(options, 'testJob()', ['now', 'crashSeed', 'splits', 'patience']);
    const plan = planOf(app, 'testJob()');
    const { crashSeed } = options;
    if (crashSeed !== undefined) wholeNumber(crashSeed, 'The crashSeed', 0);
    this.patienceMs = toMs(options.patience ?? '1s', 'The patience');
    this.simulation = new Simulation(plan, Number(options.now ?? 0), crashSeed);
    for (const id of Object.keys(options.splits ?? {})) named(plan.sources, id, 'source');
    const warn = (message: string): void => void this.warnings.push(message);
    const { simulation } = this;
    const to = {
      log: { info: () => {}, warn, error: warn },
      get flow() {
        return simulation.engine.flow;
      },
      get outbox() {
        return simulation.engine.outbox;
      },
    };
    for (const [id, node] of plan.sources) {
      const names = options.splits?.[id] ?? [id];
      const feeds = names.map((name) => new SplitFeed(node, name, decodeSplitPosition(undefined), to));
      for (const feed of feeds) {
        feed.alone = feeds.length === 1;
        simulation.splits.get(id)!.set(feed.part, feed.position);
      }
      this.feeds.set(id, new Map(feeds.map((feed) => [feed.part, feed])));
    }
  }

  /** The job's clock, in epoch milliseconds. */
  get now(): number {
    return this.simulation.now;
  }

  /** How many records came too late for their windows, joins or patterns. */
  get lateRecords(): number {
    return this.simulation.lateRecords;
  }

  /** How many times crash mode has struck, or `restart` was called. */
  get crashes(): number {
    return this.simulation.crashes;
  }

  /** How many fields and index entries the job's state and timers take. It falls to 0 when nothing has leaked. */
  get storedFields(): number {
    return this.simulation.shard.fieldCount(DEAD_LETTER_TABLE);
  }

  /** Feeds records to a source, as one batch. */
  push(source: string, records: readonly unknown[], options: { split?: string } = {}): Promise<void> {
    return this.step(() => {
      if (!Array.isArray(records)) throw new SetupError(`push() takes an array of records, not ${show(records)}.`);
      this.feed(source, options.split).take({ records: [...records], position: undefined, caughtUp: true }, this.now);
    });
  }

  /** Moves a source's watermark up to `time`, as newer records would. */
  advanceWatermark(source: string, time: number | Date, options: { split?: string } = {}): Promise<void> {
    return this.step(() => {
      const feeds =
        options.split === undefined ? named(this.feeds, source, 'source').values() : [this.feed(source, options.split)];
      for (const { position } of feeds) position.watermark = Math.max(position.watermark, Number(time));
    });
  }

  /** Moves the clock, stopping at each timer, retry and timeout on the way. */
  advanceTime(duration: Duration): Promise<void> {
    return this.inTurn(async () => {
      const end = this.now + toMs(duration, 'The argument of advanceTime()');
      await this.moveClockTo(this.now);
      while (this.now < end) await this.moveClockTo(Math.min(end, this.simulation.nextDue()));
    });
  }

  /** Ends one source, or all. The end of all input closes every window. */
  end(source?: string): Promise<void> {
    return this.step(() => {
      const sources = source === undefined ? [...this.feeds.values()] : [named(this.feeds, source, 'source')];
      for (const feeds of sources) for (const feed of feeds.values()) feed.end();
    });
  }

  /** Crashes the worker, which goes on from the stored bytes. */
  restart(): Promise<void> {
    return this.step(() => this.simulation.restart());
  }

  /** Calls a handler. The clock moves on as far as a delay, retries or a timeout need. */
  call<H>(actor: Actor<StateFields, H>, key: Key, options: MessageOptions = {}): Caller<H> {
    return senderFor((handler, input) =>
      this.inTurn(async () => {
        const { replies } = this.simulation;
        const sequence = this.post(actor, key, handler, input, options, 'test');
        await this.simulation.settle(this.patienceMs);
        for (let steps = 0; !replies.has(sequence); steps++) {
          const next = this.simulation.nextDue();
          if (next === Infinity || steps > 10_000)
            throw new Error(`The call to '${handler}' of '${actor.name}' got no reply.`);
          await this.moveClockTo(next);
        }
        return replyOf(replies.get(sequence)!);
      }),
    );
  }

  /** Sends a message. The clock stays where it is. */
  send<H>(actor: Actor<StateFields, H>, key: Key, options: MessageOptions = {}): Sender<H, Promise<void>> {
    return senderFor((handler, input) => this.step(() => this.post(actor, key, handler, input, options, undefined)));
  }

  /** The state of one key of an actor. */
  state<S extends StateFields>(actor: Actor<S>, key: Key): Promise<SnapshotOf<S>>;
  /** The state of one key of the step with this id. */
  state(step: string, key: Key): Promise<Record<string, unknown>>;
  state(owner: Actor | string, key: Key): Promise<Record<string, unknown>> {
    return this.inTurn(() => {
      const { plan, fetchFields, now } = this.simulation;
      const { operator } = named(plan.operators, typeof owner === 'string' ? owner : owner.name, 'actor or step');
      return readState(operator, key, { keyGroups: plan.keyGroups, fetchFields, now });
    });
  }

  /** Everything that has reached a sink so far. For a lone actor, the sink's id is `'output'`. */
  output<T = unknown>(sink: string): T[] {
    return this.timedOutput<T>(sink).map(({ record }) => record);
  }

  /** The same, with each record's event time. */
  timedOutput<T = unknown>(sink: string): { record: T; time: number | undefined }[] {
    return named(this.simulation.outputs, sink, 'sink').map(({ value, time }) => ({ record: clone(value) as T, time }));
  }

  /** The dead letters so far, oldest first. */
  deadLetters(): DeadLetter[] {
    const { shard, plan } = this.simulation;
    const tables = Array.from({ length: plan.keyGroups }, (_, group) => shard.table(group, DEAD_LETTER_TABLE));
    return tables
      .flatMap((table) => Array.from(table.values(), (bytes) => decode<DeadLetter>(bytes)))
      .sort((a, b) => a.at - b.at);
  }

  private post(
    actor: Actor,
    key: Key,
    handler: string,
    input: unknown,
    options: MessageOptions,
    replyTo: string | undefined,
  ): number {
    checkActor(actor, 'A call');
    const { operator } = named(this.simulation.plan.operators, actor.name, 'actor');
    const copier = new Copier();
    const sequence = ++this.requests;
    const request = requestOf(options, replyTo, this.now);
    const message = {
      ...address(operator, key, handler, input, copier),
      time: undefined,
      watermark: undefined,
      origin: 0,
      sequence,
      request,
    };
    this.simulation.engine.outbox.post(message, copier.bytes);
    return sequence;
  }

  private feed(source: string, split: string | undefined): SplitFeed {
    const feeds = named(this.feeds, source, 'source');
    const feed = named(feeds, split ?? [...feeds.keys()][0]!, 'split');
    if (feed.position.status === 'done') throw new SetupError(`The source '${source}' has ended.`);
    return feed;
  }

  private async moveClockTo(time: number): Promise<void> {
    this.simulation.now = Math.max(this.now, time);
    for (const feeds of this.feeds.values()) {
      for (const feed of feeds.values()) {
        if (feed.position.status !== 'done') feed.take({ records: [], position: undefined, caughtUp: true }, this.now);
      }
    }
    // A handler that is still pending has had its real time already.
    await this.simulation.settle(this.simulation.engine.isBusy() ? 0 : this.patienceMs);
  }

  private step(change: () => void): Promise<void> {
    return this.inTurn(() => {
      change();
      return this.simulation.settle(this.patienceMs);
    });
  }

  /** Steps that a test starts together run one after the other. */
  private inTurn<T>(work: () => Promise<T>): Promise<T> {
    const result = this.queue.then(work);
    this.queue = result.catch(() => {});
    return result;
  }
}

/** Runs a job, or one actor on its own, in memory: no Redis, no files, and a clock that the test moves. */
export function testJob(subject: Job | Actor, options: TestOptions = {}): TestJob {
  if (!(typeof subject === 'object' && subject !== null && 'operator' in subject))
    return new TestJob(subject as Job, options);
  const app = job('test', { actors: [subject as Actor], keyGroups: 4 });
  app.outputOf(subject as Actor).sink('output', { open: () => Promise.reject(new Error('A test opens no sink.')) });
  return new TestJob(app, options);
}

function named<T>(items: ReadonlyMap<string, T>, name: string, kind: string): T {
  const item = items.get(name);
  if (item !== undefined) return item;
  throw new SetupError(`The job has no ${kind} ${show(name)}; it has ${[...items.keys()].join(', ') || 'none'}.`);
}
