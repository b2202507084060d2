import type { NewLetter } from '../dispatcher/dead-letter.js';
import { Flow } from '../dispatcher/flow.js';
import { Outbox, type Outgoing } from '../dispatcher/outbox.js';
import { ShardMap } from '../dispatcher/shard-map.js';
import { Copier } from '../encoding/storable.js';
import { type FetchFields, loadCells } from '../state/load.js';
import { parseCellField, STALLED_INDEX } from '../state/tables.js';
import { type DueIndex, INDEX_PAGE, type IndexEntry } from '../timers/due-index.js';
import { CellCache } from './cache.js';
import { type Count, Counts } from './counter.js';
import { Executor } from './executor.js';
import { Intake, type OnTaken, portionsOf } from './intake.js';
import type { KeyCell } from './key-cell.js';
import { type GroupEffects, KeyGroup } from './key-group.js';
import { LetterDesk } from './letter-desk.js';
import type { Program } from './operator.js';
import { Pace } from './pace.js';
import type { Surroundings } from './runner.js';
import { type OperatorRuntime, runtimesOf } from './runtime.js';
import type { Tally } from './tally.js';

/** Bounds on a turn, and so on how long its commit holds Redis. */
const MAX_TURN_TIMERS = 16_384;
const MAX_TURN_STATE_BYTES = 3 * 1024 * 1024;
const MAX_TURN_OUTBOX_BYTES = 4 * 1024 * 1024;
/** When a key is not cached, the keys of this many further messages are fetched with it. */
const MIN_LOOK_AHEAD = 1024;
const MAX_LOOK_AHEAD = 16_384;

export interface EngineSetup extends Surroundings {
  readonly instance: string;
  readonly shards: number;
  readonly cacheBytes: number;
  /** How long handlers may run in one turn. */
  readonly turnMs: number;
  /** Reads committed state. */
  readonly fetchFields: FetchFields;
  /** Whether each of these groups has any committed state. */
  haveState(groups: number[]): Promise<boolean[]>;
  /** Reads the first entries of indexes (all, for a limit of 0), once everything sealed so far is committed. */
  fetchIndexes(requests: { group: number; table: string; limit: number }[]): Promise<IndexEntry[][]>;
  /** Lets promises settle. */
  pause(): Promise<void>;
  tallyOf(operator: string): Tally;
  readonly onTaken?: OnTaken;
  /** What handlers have added to users' counters, once it is committed. */
  onCounted?(count: Count): void;
  onDeadLetter(letter: NewLetter): void;
}

/** Everything that turns have done since the last seal. Each shard's part is committed whole or not at all. */
export interface Effects {
  readonly number: number;
  readonly groups: GroupEffects[];
  readonly counts: Count[];
  /** By the shard that sends it. */
  readonly outgoing: Outgoing[];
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
  private readonly letters = new LetterDesk();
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
    this.cache = new CellCache(setup.cacheBytes, setup.now);
    this.runtimes = runtimesOf(program, setup.tallyOf);
    const scope = { program, instance: setup.instance, copier: new Copier(), counts: this.counts, now: setup.now };
    this.executor = new Executor(scope, this.cache, setup);
    this.intake = new Intake(this.cache, this.executor, this.letters, setup.onTaken);
  }

  /** Starts to own a group, from its committed cursor and position. */
  host(group: number, cursor: number, position: Buffer | undefined): void {
    const flow = this.flows[this.shardMap.ofGroup(group)]!;
    this.groups.set(group, new KeyGroup(group, flow, this.runtimes.values(), cursor, position));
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
    const groups = this.withWork();
    await this.recover(groups.filter((group) => !group.recovered));
    const due = await this.takeDueCells(groups);
    await this.load();

    // Keys that have waited get the first half of the turn at most, so that they cannot starve the mailboxes.
    const { executor, setup } = this;
    executor.deadline = setup.now() + setup.turnMs / 2;
    executor.resume();
    this.runDue(due);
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
    this.letters.sealed(number, this.cache.lastCommitted);
    this.cache.evict(this.groups.values());
    return { number, groups, counts: this.counts.drain(), outgoing: this.flows.map(({ outbox }) => outbox.drain()) };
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

  private async recover(groups: KeyGroup[]): Promise<void> {
    if (groups.length === 0) return;
    const lists = await this.setup.fetchIndexes(
      groups.map(({ index }) => ({ group: index, table: STALLED_INDEX, limit: 0 })),
    );
    const haveState = await this.setup.haveState(groups.map(({ index }) => index));
    for (const [at, { hosted }] of groups.entries()) {
      for (const { heads } of hosted.values()) heads.isComplete = !haveState[at];
    }
    const stalled = groups.flatMap((group, at) => lists[at]!.map(([field]) => this.cellAt(group, field)));
    for (const group of groups) {
      for (const host of group.hosted.values()) if (host.runtime.isBroadcast) this.cache.get(host, '').pins++;
    }
    await this.load();
    for (const cell of stalled) {
      cell.host.group.adopt(cell);
      this.executor.adopt(cell);
    }
    for (const group of groups) group.recovered = true;
  }

  private async takeDueCells(groups: KeyGroup[]): Promise<DueCell[]> {
    const now = this.setup.now();
    const indexes = groups
      .filter((group) => group.isDue(now))
      .flatMap((group) => group.dueIndexes(now).map(([index, time]) => ({ group, index, time })));
    const stale = indexes.filter(({ index, time }) => index.needsPage(time));
    if (stale.length > 0) {
      const requests = stale.map(({ group, index }) => ({ group: group.index, table: index.table, limit: INDEX_PAGE }));
      const pages = await this.setup.fetchIndexes(requests);
      for (const [at, { index }] of stale.entries()) index.setPage(pages[at]!);
    }
    const due: DueCell[] = [];
    const share = Math.ceil(MAX_TURN_TIMERS / indexes.length);
    for (const { group, index, time } of indexes) {
      // What an index held back may have been out of date.
      group.checkWatermarks = true;
      for (let taken = 0; taken < share; taken++) {
        const entry = index.takeDue(time);
        if (!entry) break;
        due.push({ cell: this.cellAt(group, entry[0]), index, time: entry[1] });
      }
    }
    return due;
  }

  private runDue(due: DueCell[]): void {
    for (const { cell, index, time } of due) {
      const byEventTime = index === cell.host.eventIndex;
      if (time !== (byEventTime ? cell.eventIndexedAt : cell.clockIndexedAt)) continue;
      if (this.setup.now() > this.executor.deadline || this.isFull()) {
        index.add(cell.field, time);
        continue;
      }
      if (byEventTime) cell.eventEntryDue = true;
      else cell.clockEntryDue = true;
      this.executor.advance(cell);
    }
  }

  /** Messages are decoded a portion at a time, so that they are garbage before the collector has to move them. */
  private async admit(groups: KeyGroup[]): Promise<void> {
    const { executor, intake, setup } = this;
    const portions = portionsOf(groups);
    const pace = new Pace(setup, executor, this.isFull);
    let takenBeforeGroup = 0;
    let resolvedUpTo = 0;
    for (const [at, portion] of portions.entries()) {
      if (portion.group !== portions[at - 1]?.group) takenBeforeGroup = pace.taken;
      intake.resolve(portions, at);
      if (this.cache.hasWanted || this.letters.hasWanted) {
        // One request then fetches what the rest of the turn is likely to need, and its time is not the handlers'.
        const loadingSince = setup.now();
        for (let next = at + 1, messages = 0; next < portions.length && messages < this.lookAhead; next++) {
          messages += intake.resolve(portions, next);
          resolvedUpTo = Math.max(resolvedUpTo, next);
        }
        await this.load();
        executor.deadline += setup.now() - loadingSince;
      }
      while (!intake.take(portion, pace)) {
        if (!pace.hasTime(setup.now())) {
          this.firstGroup =
            groups[(groups.indexOf(portion.group) + (pace.taken > takenBeforeGroup ? 1 : 0)) % groups.length]!.index;
          this.lookAhead = Math.max(MIN_LOOK_AHEAD, Math.min(pace.taken, MAX_LOOK_AHEAD));
          return;
        }
        await pace.pause();
      }
      if (portion.group !== portions[at + 1]?.group) this.finish(portion.group);
      // A portion that was resolved ahead refers to guests.
      else if (at >= resolvedUpTo && executor.isAtRest) portion.group.parkGuests(this.cache);
    }
    this.lookAhead = Math.min(MAX_LOOK_AHEAD, Math.max(this.lookAhead, 2 * pace.taken));
  }

  /** Writing a group's cells now finds them in the processor's cache, and lets guests die young. */
  private finish(group: KeyGroup): void {
    this.executor.catchUp(group.touched, this.isFull);
    if (this.executor.isAtRest) group.write(this.setup.now(), this.cache);
  }

  private readonly isFull = (): boolean => {
    let outboxBytes = 0;
    for (let shard = 0; shard < this.flows.length; shard++) outboxBytes += this.flows[shard]!.outbox.bytes;
    return this.executor.runner.writtenBytes > MAX_TURN_STATE_BYTES || outboxBytes > MAX_TURN_OUTBOX_BYTES;
  };

  private cellAt(group: KeyGroup, field: string): KeyCell {
    const { operator, key } = parseCellField(field);
    return this.cache.get(group.hostOf(operator), key);
  }

  private async load(): Promise<void> {
    if (this.letters.hasWanted) await this.letters.load(this.setup.fetchFields);
    if (!this.cache.hasWanted) return;
    const { cache, setup } = this;
    await loadCells(cache.takeWanted(), setup.fetchFields, setup.now, (cell, head) => cache.loaded(cell, head));
  }
}

interface DueCell {
  cell: KeyCell;
  index: DueIndex;
  time: number;
}
