import type { CodeWait } from '../actors/missing-code.js';
import { type ErrorReport, show } from '../base/describe.js';
import type { ByteWriter } from '../base/encoding/byte-writer.js';
import { TerminalError } from '../base/errors.js';
import type { Flow } from '../dispatcher/flow.js';
import { Cell } from '../state/cell.js';
import { DamagedState } from '../state/damage.js';
import { RETRY_SLOT, STASH_SLOT, TIMERS_SLOT } from '../state/layout.js';
import { STATE_TABLE } from '../state/tables.js';
import type { Writes } from '../state/writes.js';
import type { DueIndex } from '../timers/due-index.js';
import { TimerSet } from '../timers/timer-set.js';
import type { HeadCache } from './cache/head-cache.js';
import type { GroupPosition } from './position.js';
import type { OperatorRuntime } from './runtime.js';
import { type Arrival, Stash } from './stash.js';

/** The most that a stashed message takes beyond its own bytes. */
const STASH_ROW_BYTES = 48;
/** From this size on, it matters how many cells with work left are in memory. */
const LARGE_STATE_BYTES = 2048;

/** A failed attempt that waits for its next try. `timer` is set when it was a timer that failed. Format 1 has no `error`. */
export type Retry = [failures: number, at: number, timer?: string, error?: ErrorReport];

/** What can be reached through a cell of its operator's share of the group, which is a `Hosted`. */
export interface CellHost {
  readonly group: CellGroup;
  readonly runtime: OperatorRuntime;
  readonly cells: Map<string, KeyCell>;
  transientByKey: Map<string, KeyCell> | undefined;
  readonly heads: HeadCache;
  readonly stalled: Set<KeyCell>;
  readonly eventIndex: DueIndex | undefined;
  watermark: number;
  readonly outputWatermark: number;
  cellOf(key: string): KeyCell | undefined;
  addTransient(cell: KeyCell): void;
}

/** What can be reached through a cell of its `KeyGroup`. */
export interface CellGroup {
  readonly index: number;
  readonly flow: Flow;
  readonly position: GroupPosition;
  readonly operators: ReadonlyMap<string, CellHost>;
  readonly clockIndex: DueIndex;
  readonly recovered: boolean;
  readonly leaving: boolean;
  readonly transientCells: KeyCell[];
  readonly touched: KeyCell[];
  touch(cell: KeyCell): void;
  adopt(cell: KeyCell): void;
  setWait(cell: KeyCell, wait: CodeWait | undefined): void;
}

/** A cell in its owner's memory, with what is going on for its key. */
export class KeyCell extends Cell {
  /** It has its stored state: that has been fetched, and neither the cell nor its state has been evicted since. */
  loaded = false;
  /** An async attempt is pending. */
  running = false;
  /** In a queue of cells that could run but for a limit. */
  queued = false;
  /** To be looked at when the turn is sealed. */
  touched = false;
  /** Its entry in that index came due, and must be worked out anew. */
  clockEntryDue = false;
  eventEntryDue = false;
  /** What it adds to the backlog, as last committed. It is above zero exactly while the stalled index lists it. */
  backlogBytes = 0;
  /** What it adds to the cache's size, which is nothing while it is a guest. */
  weight = 0;
  /** Keeps it in the cache. */
  pins = 0;
  /** How often it was asked for, as far as that matters. */
  uses = 0;
  /** Numbers of commits. */
  usedInCommit = 0;
  writtenInCommit = 0;
  /** Its entry in the head cache, or 0, as found after so many rebuilds of that. */
  headEntry = 0;
  headEntryRebuilds = 0;
  memo: unknown;
  /** Set from when a message or timer waits for other code until the key is free again. */
  wait: CodeWait | undefined;
  /** Fields that its next write deletes: those of an annex that it no longer needs. */
  obsoleteFields: string[] | undefined;
  /** Set while it is stalled and its state is evicted: what must be known of that state meanwhile. */
  evicted: { stateBytes: number; earliestEventTimer: number | undefined } | undefined;
  private timerSet: TimerSet | undefined;
  private stashView: Stash | undefined;

  constructor(
    readonly host: CellHost,
    key: string,
  ) {
    super(host.runtime.layout, key);
  }

  get hasTimers(): boolean {
    return this.slots[TIMERS_SLOT] !== undefined;
  }

  get timers(): TimerSet {
    this.timerSet ??= new TimerSet(this.rows(TIMERS_SLOT));
    return this.timerSet;
  }

  get hasStash(): boolean {
    return this.slots[STASH_SLOT] !== undefined && !this.stash.isEmpty;
  }

  get stash(): Stash {
    this.stashView ??= new Stash(this.rows(STASH_SLOT));
    return this.stashView;
  }

  get retry(): Retry | undefined {
    return this.box(RETRY_SLOT)?.value as Retry | undefined;
  }

  set retry(retry: Retry | undefined) {
    if (retry) this.setBox(RETRY_SLOT, retry, null);
    else this.clearBox(RETRY_SLOT);
  }

  /** Whether a new message for this key would have to wait. */
  get stalled(): boolean {
    return this.running || this.queued || this.hasStash || this.slots[RETRY_SLOT] !== undefined;
  }

  /** Whether no index lists it, and none has to. */
  get needsNoIndex(): boolean {
    if (this.clockIndexedAt !== undefined || this.eventIndexedAt !== undefined || this.backlogBytes > 0) return false;
    if (this.hasTimers || this.stalled || this.host.runtime.operator.buffers) return false;
    return this.nextExpiry() === undefined && !this.hasForeignTtl;
  }

  /** Whether the engine holds on to it. */
  get isInUse(): boolean {
    return this.pins > 0 || this.touched || this.backlogBytes > 0 || this.wait !== undefined;
  }

  /** The size of its state and timers, as last written. Messages that wait do not count. */
  get stateBytes(): number {
    if (this.evicted) return this.evicted.stateBytes;
    return this.bytes - (this.hasStash ? this.stash.bytes + STASH_ROW_BYTES * this.rows(STASH_SLOT).size : 0);
  }

  get isLarge(): boolean {
    return this.evicted !== undefined || (this.bytes > LARGE_STATE_BYTES && this.stateBytes > LARGE_STATE_BYTES);
  }

  /** Whether it only waits, so that its state can be fetched again when it is needed. Its last write must be committed. */
  get canEvictState(): boolean {
    if (!this.loaded || this.running || this.touched || this.pins > 0 || this.damage) return false;
    return this.backlogBytes > 0 && this.stalled && this.isLarge && !this.host.runtime.operator.buffers;
  }

  /** Drops its state and timers from memory. Its stash and its retry can still be read, but must not be changed. */
  evictState(): void {
    const { slots, stashView, stateBytes } = this;
    const [stash, retry, earliestEventTimer] = [slots[STASH_SLOT], slots[RETRY_SLOT], this.earliestTimer(true)];
    this.reset();
    slots[STASH_SLOT] = stash;
    slots[RETRY_SLOT] = retry;
    this.stashView = stashView;
    this.evicted = { stateBytes, earliestEventTimer };
    this.loaded = false;
  }

  override reset(): void {
    super.reset();
    this.timerSet = undefined;
    this.stashView = undefined;
    this.memo = undefined;
    this.evicted = undefined;
  }

  override load(head: unknown[], headBytes: number, pages: (Buffer | undefined)[], now: () => number): void {
    if (this.evicted) this.reset();
    super.load(head, headBytes, pages, now);
  }

  override write(writes: Writes): ByteWriter | undefined {
    if (this.obsoleteFields) for (const field of this.obsoleteFields) writes.delete(STATE_TABLE, field);
    this.obsoleteFields = undefined;
    return super.write(writes);
  }

  /** The first message of its stash. If that cannot be decoded there is none, and the cell has `damage`. */
  firstStashed(): Arrival | undefined {
    try {
      return this.hasStash ? this.stash.first() : undefined;
    } catch (error) {
      this.damage ??= new DamagedState(this, 'a waiting message', error);
      return undefined;
    }
  }

  /** Throws unless its state and timers may grow by so much. */
  checkRoom(growth: number, maxBytes: number): void {
    const bytes = this.stateBytes + growth;
    if (bytes <= maxBytes || this.host.runtime.operator.buffers) return;
    throw new TerminalError(
      `The state of '${this.layout.operator}' for the key ${show(this.key)} would take ${bytes} bytes, over the limit of ${maxBytes}: keep less, spread it over more keys, or raise the job's maxKeyStateBytes.`,
      { code: 'state-too-large' },
    );
  }

  earliestTimer(eventTime: boolean): number | undefined {
    if (this.evicted && eventTime) return this.evicted.earliestEventTimer;
    return this.hasTimers ? this.timers.earliest(eventTime)?.value[0] : undefined;
  }

  /** `storedBytes` is the size of the messages in its stash rows. */
  verifyStash(storedBytes: number): void {
    this.stashView?.verify(storedBytes, () => describeKey(this.host, this.key));
  }
}

/** Names a key in the message of a broken invariant. */
export function describeKey({ runtime, group }: CellHost, key: string): string {
  return `the key ${show(key)} of '${runtime.operator.id}' in group ${group.index}`;
}
