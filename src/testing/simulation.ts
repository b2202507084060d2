import { Engine } from '../actors/engine.js';
import { decodeGroupPosition, type GroupPosition } from '../actors/position.js';
import { Tally } from '../actors/runtime.js';
import { decodeMessages, encodeWatermarks, type Message } from '../dispatcher/frame.js';
import { murmur3 } from '../dispatcher/key-group.js';
import type { Reply } from '../dispatcher/outbox.js';
import type { Outcome } from '../dispatcher/outcome.js';
import { groupTask, sinkTask } from '../dispatcher/tasks.js';
import { decode } from '../encoding/codec.js';
import type { FetchFields } from '../state/load.js';
import { STATE_TABLE } from '../state/tables.js';
import type { Plan } from '../streams/plan.js';
import { progressOf } from '../streams/progress.js';
import type { SplitPosition } from '../streams/split-feed.js';
import { MemoryShard } from './memory-shard.js';

/** A job that does not settle within this many turns is taken to be in an endless loop. */
const MAX_TURNS = 100_000;
/** The share of commits, and of the moments between them, at which crash mode strikes. */
const CRASH_RATE = 0.3;

/** Plays worker and coordinator for the production engine, in memory and on a clock that only moves when told. */
export class Simulation {
  readonly shard = new MemoryShard();
  readonly splits = new Map<string, Map<string, SplitPosition>>();
  readonly outputs = new Map<string, Message[]>();
  readonly replies = new Map<number, Outcome>();
  crashes = 0;
  engine: Engine;
  private readonly sent = new Map<string, number>();
  private readonly groupPositions: GroupPosition[];
  private draws = 0;
  private onWake: (() => void) | undefined;

  constructor(
    readonly plan: Plan,
    public now: number,
    private readonly crashSeed: number | undefined,
  ) {
    for (const id of plan.sources.keys()) this.splits.set(id, new Map());
    for (const id of plan.sinks.keys()) this.outputs.set(id, []);
    this.groupPositions = Array.from({ length: plan.keyGroups }, () => decodeGroupPosition(undefined));
    this.engine = this.startEngine();
  }

  get lateRecords(): number {
    return this.groupPositions.reduce((sum, { lateRecords }) => sum + lateRecords, 0);
  }

  readonly fetchFields: FetchFields = async (requests) =>
    requests.map(({ group, fields }) => fields.map((field) => this.shard.table(group, STATE_TABLE).get(field)));

  /** Drops everything in the worker's memory, as a crash would. */
  restart(): void {
    this.engine.release(new Set(this.engine.groups.keys()));
    this.engine = this.startEngine();
    this.crashes++;
  }

  /** Commits what was put in the engine's outbox, and runs until nothing is left to do at the present time. */
  async settle(patienceMs: number): Promise<void> {
    this.commit();
    for (let turns = 0; turns < MAX_TURNS; turns++) {
      if (this.strikes()) this.restart();
      this.deliver();
      await this.engine.turn();
      if (this.strikes()) {
        this.restart();
        continue;
      }
      this.commit();
      this.deliver();
      if (this.engine.hasWork() || this.sendWatermarks()) continue;
      if (!this.engine.isBusy() || !(await this.woken(patienceMs))) return;
    }
    throw new Error(
      `The job '${this.plan.name}' is still busy after ${MAX_TURNS} turns: do messages or timers go round in a loop?`,
    );
  }

  /** When a timer, an expiry, a retry or a timeout is next due. */
  nextDue(): number {
    let next = this.engine.nextRetryOrTimeout() ?? Infinity;
    for (const { clockIndex } of this.engine.groups.values()) next = Math.min(next, clockIndex.earliest ?? Infinity);
    return next;
  }

  private startEngine(): Engine {
    const engine = new Engine(this.plan, {
      instance: 'test',
      cacheBytes: Infinity,
      turnMs: 1,
      now: () => this.now,
      random: () => 0,
      wake: () => this.onWake?.(),
      pause: async () => {
        for (let hops = 0; hops < 20; hops++) await undefined;
      },
      fetchFields: this.fetchFields,
      fetchIndexes: async (requests) =>
        requests.map(({ group, table, limit }) => this.shard.index(group, table, limit)),
      tallyOf: () => new Tally(),
      onDeadLetter: () => {},
    });
    for (let group = 0; group < this.plan.keyGroups; group++) {
      engine.host(group, this.shard.cursors.get(groupTask(group)) ?? 0, this.shard.positions.get(groupTask(group)));
    }
    return engine;
  }

  private deliver(): void {
    for (const { index, mailbox } of this.engine.groups.values()) {
      const cursor = this.shard.cursors.get(groupTask(index)) ?? 0;
      for (const [at, frame] of (this.shard.logs.get(groupTask(index)) ?? []).entries())
        mailbox.receive(cursor + at + 1, frame);
    }
  }

  private commit(): void {
    const effects = this.engine.seal();
    this.shard.commit(effects);
    this.engine.committed(effects);
    for (const { group, position } of effects.groups) this.groupPositions[group] = decodeGroupPosition(position);
    for (const [, replies] of effects.replies) {
      for (const [sequence, outcome] of decode<Reply[]>(replies)) this.replies.set(sequence, outcome);
    }
    for (const [id, messages] of this.outputs) {
      for (const frame of this.shard.logs.get(sinkTask(id))?.splice(0) ?? []) {
        for (const message of decodeMessages(frame)) messages.push(message);
      }
    }
  }

  private sendWatermarks(): boolean {
    const splits = new Map([...this.splits].map(([id, positions]) => [id, [...positions.values()]]));
    const drained = this.shard.backlogBytes === 0;
    const { watermarks } = progressOf(this.plan, { splits, groups: this.groupPositions, sent: this.sent, drained });
    if (watermarks.length === 0) return false;
    for (const [operator, watermark] of watermarks) this.sent.set(operator, watermark);
    const frame = encodeWatermarks(watermarks);
    for (let group = 0; group < this.plan.keyGroups; group++) this.shard.append(groupTask(group), frame);
    return true;
  }

  /** Waits, in real time, for an async handler to finish. */
  private woken(patienceMs: number): Promise<boolean> {
    return new Promise((resolve) => {
      const end = (woken: boolean): void => {
        clearTimeout(timer);
        this.onWake = undefined;
        resolve(woken);
      };
      const timer = setTimeout(end, patienceMs, false);
      this.onWake = () => end(true);
    });
  }

  private strikes(): boolean {
    return this.crashSeed !== undefined && (murmur3(this.draws++, this.crashSeed) >>> 0) / 2 ** 32 < CRASH_RATE;
  }
}
