import { type Count, Counts } from '../actors/counter.js';
import type { Program } from '../actors/operator.js';
import { Copier } from '../base/encoding/storable.js';
import type { NewLetter } from '../dispatcher/dead-letter.js';
import { Flow } from '../dispatcher/flow.js';
import { Outbox } from '../dispatcher/outbox.js';
import { ShardMap } from '../dispatcher/shard-map.js';
import { CellCache } from './cache/cell-cache.js';
import { CellLoader } from './cache/cell-loader.js';
import { DeadLetterHandler } from './dead-letter-handler.js';
import { DueCells } from './due-cells.js';
import type { Effects, GroupEffects } from './effects.js';
import { Executor } from './executor.js';
import { type Batch, batchesOf, Intake, type OnTaken } from './intake.js';
import { KeyGroup } from './key-group.js';
import type { OperatorMetrics } from './metrics/operator-metrics.js';
import { Pace } from './pace.js';
import type { EngineEnvironment } from './runner.js';
import { type OperatorRuntime, runtimesOf } from './runtime.js';
import { Takeover, type TakeoverSetup } from './takeover.js';
import { Verifier } from './verifier.js';

export type { Effects };

/** Bounds on a turn, and so on how long its commit holds Redis. */
const MAX_TURN_INPUT_BYTES = 4 * 1024 * 1024;
const MAX_TURN_STATE_BYTES = 3 * 1024 * 1024;
const MAX_TURN_OUTBOX_BYTES = 4 * 1024 * 1024;
/** When a key is not cached, the keys of this many further messages are fetched with it. */
const MIN_LOOK_AHEAD = 1024;
const MAX_LOOK_AHEAD = 16_384;

export interface EngineSetup extends EngineEnvironment, TakeoverSetup {
  readonly instance: string;
  readonly shards: number;
  readonly cacheBytes: number;
  /** How long handlers may run in one turn. */
  readonly turnMs: number;
  /** Lets promises settle. */
  pause(): Promise<void>;
  tallyOf(operator: string): OperatorMetrics;
  /** Makes every seal check the invariants, and throw an `InvariantError` instead of returning wrong effects. */
  readonly isVerifying?: boolean;
  readonly onTaken?: OnTaken;
  /** What handlers have added to users' counters, once it is committed. */
  onCounted?(count: Count): void;
  onDeadLetter(letter: NewLetter): void;
}

/**
 * Runs the key groups that one worker owns. It does no I/O: mailbox entries are handed in, state is read through
 * `EngineSetup`, and `seal` hands back what must be committed. A turn, a seal and a release never overlap.
 */
export class Engine {
  readonly groups = new Map<number, KeyGroup>();
  /** One for each shard. */
  readonly flows: Flow[];
  readonly cache: CellCache;
  private readonly shardMap: ShardMap;
  readonly runtimes: Map<string, OperatorRuntime>;
  private readonly executor: Executor;
  private readonly intake: Intake;
  private readonly loader: CellLoader;
  private readonly takeover: Takeover;
  private readonly due: DueCells;
  private readonly verifier: Verifier | undefined;
  private readonly letters = new DeadLetterHandler();
  private readonly counts = new Counts();
  private lookAhead = MIN_LOOK_AHEAD;
  /** The group that the next turn starts with, so that all get their share when turns are cut short. */
  private firstGroup = 0;
  private sealed = 0;

  constructor(
    program: Program,
    private readonly setup: EngineSetup,
  ) {
    this.shardMap = new ShardMap(program.keyGroups, setup.shards);
    this.flows = this.shardMap.shards.map(
      (shard) => new Flow(new Outbox(program.keyGroups, setup.onDeadLetter, shard)),
    );
    this.cache = new CellCache(setup.cacheBytes, setup.now, setup.isVerifying ?? false);
    this.runtimes = runtimesOf(program, setup.tallyOf);
    const scope = { program, instance: setup.instance, copier: new Copier(), counts: this.counts, now: setup.now };
    this.executor = new Executor(scope, this.cache, setup, this.isFull);
    this.verifier = setup.isVerifying ? new Verifier(this.groups, this.cache, this.executor) : undefined;
    const fetchCells = this.verifier?.ledger.observe(setup.fetchFields, () => this.cache.lastCommitted);
    this.loader = new CellLoader(this.cache, fetchCells ?? setup.fetchFields, setup.now);
    this.takeover = new Takeover(setup, this.cache, this.loader, this.executor);
    this.due = new DueCells(this.loader, this.executor, setup.fetchIndexes);
    this.intake = new Intake(this.cache, this.executor, this.letters, setup.onTaken);
  }

  /** Starts to own a group, from its committed cursor and position. */
  host(group: number, cursor: number, position: Buffer | undefined): void {
    const flow = this.flows[this.shardMap.ofGroup(group)]!;
    const added = new KeyGroup(group, flow, this.runtimes.values(), cursor, position);
    this.groups.set(group, added);
    this.verifier?.groupAdded(added);
  }

  /** Forgets groups. Call it right after a seal, or what they did since is half lost. */
  release(groups: ReadonlySet<number>): void {
    const leaving = [...groups].flatMap((index) => this.groups.get(index) ?? []);
    for (const group of leaving) {
      group.leaving = true;
      this.groups.delete(group.index);
    }
    this.executor.abandon(groups);
    this.cache.dropGroups(leaving);
  }

  /** Whether an async handler is pending, in the given group or in any. */
  isBusy(group?: number): boolean {
    return group === undefined ? this.executor.pendingCount > 0 : this.executor.hasPending(group);
  }

  /** When a retry or a timeout next needs a turn. */
  nextRetryOrTimeout(): number | undefined {
    return this.executor.nextDue();
  }

  /** Whether a turn would find something to do now. */
  hasWork(): boolean {
    const now = this.setup.now();
    if (this.executor.hasReady || (this.executor.nextDue() ?? Infinity) <= now) return true;
    for (const group of this.groups.values()) if (group.hasWork(now)) return true;
    return false;
  }

  /** Loads what the waiting work needs, and does as much of it as fits in one turn. A seal must follow. */
  async turn(): Promise<void> {
    const { cache, executor, setup } = this;
    let groups = this.withWork();
    cache.dropWanted();
    if (groups.some((group) => !group.recovered)) {
      await this.takeover.advance(groups.filter((group) => !group.recovered));
      groups = groups.filter((group) => group.recovered);
    }
    executor.wantWaiting();
    if (cache.hasWanted) await this.loader.loadSome();
    await this.due.take(groups, setup.now());

    // Keys that have waited get the first half of the turn at most, so that they cannot starve the mailboxes.
    executor.deadline = setup.now() + setup.turnMs / 2;
    executor.resume();
    this.due.run();
    cache.dropWanted();
    await this.admit(groups);
    if (this.isBusy()) await setup.pause();
  }

  seal(): Effects {
    const number = ++this.sealed;
    const now = this.setup.now();
    const groups: GroupEffects[] = [];
    for (const group of this.groups.values()) {
      const effects = group.seal(now, this.cache);
      if (effects) groups.push(effects);
    }
    this.executor.runner.writtenBytes = 0;
    this.intake.takenBytes = 0;
    this.letters.sealed(number, this.cache.lastCommitted);
    this.cache.evict(this.groups.values());
    const outgoing = this.flows.map(({ outbox }) => outbox.drain());
    const effects: Effects = { number, groups, counts: this.counts.drain(), outgoing };
    this.verifier?.afterSeal(effects);
    return effects;
  }

  /**
   * Checks all invariants whatever that costs, and throws an `InvariantError` for the first that is broken. It needs
   * `isVerifying`, and must be called right after a seal, before an async handler can settle.
   */
  verify(): void {
    if (!this.verifier) throw new Error('The engine was not set up with isVerifying.');
    this.verifier.verifyAll();
  }

  committed({ number, counts }: Effects): void {
    for (const count of counts) this.setup.onCounted?.(count);
    this.cache.lastCommitted = number;
  }

  /** In the order of their turns. */
  private withWork(): KeyGroup[] {
    const now = this.setup.now();
    const groups: KeyGroup[] = [];
    let start = 0;
    for (const group of this.groups.values()) {
      if (group.index === this.firstGroup) start = groups.length;
      if (group.hasWork(now)) groups.push(group);
    }
    return start > 0 ? [...groups.slice(start), ...groups.slice(0, start)] : groups;
  }

  /** Messages are decoded a batch at a time, so that they are garbage before the collector has to move them. */
  private async admit(groups: KeyGroup[]): Promise<void> {
    const { executor, intake, setup } = this;
    const batches = batchesOf(groups);
    const pace = new Pace(setup, executor, this.isFull);
    let takenBeforeGroup = 0;
    let resolvedUpTo = 0;
    let loadedBytes = 0;
    for (const [at, batch] of batches.entries()) {
      if (batch.group !== batches[at - 1]?.group) takenBeforeGroup = pace.taken;
      intake.resolve(batches, at);
      for (let stop = intake.take(batch, pace); stop !== 'end'; stop = intake.take(batch, pace)) {
        const hasLoadedEnough = stop === 'not-loaded' && loadedBytes >= this.loader.maxBytes && pace.taken > 0;
        if (hasLoadedEnough || !pace.hasTime(setup.now())) {
          this.firstGroup =
            groups[(groups.indexOf(batch.group) + (pace.taken > takenBeforeGroup ? 1 : 0)) % groups.length]!.index;
          this.lookAhead = Math.max(hasLoadedEnough ? 0 : MIN_LOOK_AHEAD, Math.min(pace.taken, MAX_LOOK_AHEAD));
          return;
        }
        if (stop === 'pace') {
          await pace.pause();
          continue;
        }
        // One request fetches what the rest of the turn is likely to need, and its time is not the handlers'.
        const loadingSince = setup.now();
        resolvedUpTo = Math.max(resolvedUpTo, this.resolveAhead(batches, at));
        loadedBytes += await this.load(Math.max(1, this.loader.maxBytes - loadedBytes));
        executor.deadline += setup.now() - loadingSince;
      }
      if (batch.group !== batches[at + 1]?.group) this.finish(batch.group);
      // A batch that was resolved ahead refers to guests.
      else if (at >= resolvedUpTo && executor.isIdle) batch.group.deferredWrites.deferIfMany(this.cache);
    }
    this.lookAhead = Math.min(MAX_LOOK_AHEAD, Math.max(this.lookAhead, 2 * pace.taken));
  }

  /** Resolves the batches after `at` that the turn is likely to come to, and returns the place of the last. */
  private resolveAhead(batches: Batch[], at: number): number {
    let last = at;
    for (let messages = 0, bytes = 0; messages < this.lookAhead && bytes < MAX_TURN_INPUT_BYTES; ) {
      const next = batches[last + 1];
      if (!next) break;
      messages += this.intake.resolve(batches, ++last);
      if (next.from === 0) bytes += next.entry.bytes.length;
    }
    return last;
  }

  /** Writing a group's cells now finds them in the processor's cache, and lets guests die young. */
  private finish(group: KeyGroup): void {
    this.executor.fireOverdueTimers(group.touched);
    if (this.executor.isIdle) group.write(this.setup.now(), this.cache);
  }

  private readonly isFull = (): boolean => {
    let outboxBytes = 0;
    for (let shard = 0; shard < this.flows.length; shard++) outboxBytes += this.flows[shard]!.outbox.bytes;
    return (
      this.executor.runner.writtenBytes > MAX_TURN_STATE_BYTES ||
      outboxBytes > MAX_TURN_OUTBOX_BYTES ||
      this.intake.takenBytes > MAX_TURN_INPUT_BYTES ||
      this.cache.isOverBudget
    );
  };

  /** Loads wanted dead letters and cells, up to about this size of each. Returns how many bytes that took. */
  private async load(maxBytes: number): Promise<number> {
    const letterBytes = this.letters.hasWanted ? await this.letters.load(this.setup.fetchFields, maxBytes) : 0;
    return letterBytes + (this.cache.hasWanted ? await this.loader.load(maxBytes) : 0);
  }
}
