import type { Job } from 'keyloom';
import { decode, encode } from '../../../src/base/encoding/codec.js';
import type { ObjectPart } from '../../../src/checkpoint/archive.js';
import { groupOf, type Image } from '../../../src/checkpoint/savepoints/image.js';
import { Regrouping } from '../../../src/checkpoint/savepoints/regroup.js';
import { decodeMessages, encodeWatermarks } from '../../../src/dispatcher/frame.js';
import { groupTask, parseTask, splitTask } from '../../../src/dispatcher/tasks.js';
import { Engine } from '../../../src/engine/engine.js';
import { OperatorMetrics } from '../../../src/engine/metrics/operator-metrics.js';
import { decodeGroupPosition } from '../../../src/engine/position.js';
import { STATE_TABLE } from '../../../src/state/tables.js';
import { definitionOf } from '../../../src/streams/definition.js';
import { planOf } from '../../../src/streams/job.js';
import type { JobPlan } from '../../../src/streams/plan.js';
import { progressOf } from '../../../src/streams/progress.js';
import { SplitFeed } from '../../../src/streams/split-feed.js';
import { decodeSplitPosition, encodeSplitPosition } from '../../../src/streams/split-position.js';
import { MemoryShard } from '../../../src/testing/memory-shard.js';

const SILENT = { info: () => {}, warn: () => {}, error: () => {} };
const SPLIT = splitTask('in', 'only');

/** Numbers from 0 to 1 that follow from the seed. */
export function seeded(seed: number): () => number {
  let state = seed * 7919 + 1;
  return () => {
    state = (state * 48_271) % 2_147_483_647;
    return state / 2_147_483_647;
  };
}

/** The engine on maps, one turn at a time, so that a test can leave groups behind. Its one source is `in`. */
export class SteppedJob {
  readonly shard: MemoryShard;
  /** How far each look at the clock moves it, which cuts turns short. */
  pace = 1;
  private readonly plan: JobPlan;
  private readonly engine: Engine;
  private readonly journal: ObjectPart[] = [];
  private feed!: SplitFeed;
  private sent = new Map<string, number>();

  /** `output` collects the records of all sinks. */
  private constructor(
    app: Job,
    readonly output: unknown[],
    private clock: number,
  ) {
    this.plan = planOf(app, 'the test');
    this.shard = new MemoryShard(this.plan.keyGroups);
    this.engine = new Engine(this.plan, {
      isVerifying: true,
      instance: 'test',
      format: 2,
      shards: 1,
      cacheBytes: Infinity,
      haveState: async (groups) => groups.map(() => true),
      turnMs: 120,
      now: () => {
        this.clock += this.pace;
        return this.clock;
      },
      random: () => 0,
      wake: () => {},
      pause: async () => {
        for (let hops = 0; hops < 20; hops++) await undefined;
      },
      fetchFields: async (requests) =>
        requests.map(({ group, fields }) => fields.map((field) => this.shard.field(group, STATE_TABLE, field))),
      fetchIndexes: async (requests) =>
        requests.map(({ group, table, limit }) => this.shard.index(group, table, limit)),
      tallyOf: () => new OperatorMetrics(),
      onDeadLetter: () => {},
    });
  }

  static start(app: Job): SteppedJob {
    return new SteppedJob(app, [], 0).open(new Map());
  }

  get positions(): ReturnType<typeof decodeGroupPosition>[] {
    return this.shard.groups.map(({ position }) => decodeGroupPosition(position));
  }

  /** What is committed, with every write since the start. */
  get image(): Image {
    const parts = [...this.journal];
    const positions = new Map<string, Buffer>([[SPLIT, Buffer.from(encodeSplitPosition(this.feed.position))]]);
    for (const [group, { position, entries }] of this.shard.groups.entries()) {
      if (position) positions.set(groupTask(group), position);
      for (const entry of entries) parts.push([groupTask(group), 'entry', entry]);
    }
    return {
      definition: definitionOf(this.plan),
      positions,
      watermarks: Buffer.from(encode(this.sent)),
      splits: undefined,
      bytes: parts.reduce((sum, [, , bytes]) => sum + bytes.length, 0),
      async *parts() {
        for (let at = 0; at < parts.length; at += 50) yield parts.slice(at, at + 50);
      },
    };
  }

  /** Goes on as `app`, which may have another number of key groups. */
  async regroup(app: Job): Promise<SteppedJob> {
    const next = new SteppedJob(app, this.output, this.clock);
    const regrouping = await Regrouping.of(this.image, next.plan.keyGroups, false);
    const effectsOf = (group: number, position: Buffer, writes: Buffer | undefined, backlogChange: number) => [
      { group, cursor: 0, position, writes, backlogChange },
    ];
    for await (const parts of regrouping.parts()) {
      for (const [task, kind, bytes] of parts) {
        if (kind === 'entry') next.shard.append(groupOf(task), bytes);
        else next.shard.commit(effectsOf(groupOf(task), Buffer.alloc(0), bytes, 0));
        if (kind === 'writes') next.journal.push([task, kind, bytes]);
      }
    }
    const { positions, watermarks } = regrouping.positions();
    for (let group = 0; group < next.plan.keyGroups; group++) {
      const position = positions.get(groupTask(group))!;
      next.shard.commit(effectsOf(group, position, undefined, decodeGroupPosition(position).stalledBytes));
    }
    next.sent = decode(watermarks!);
    return next.open(positions);
  }

  /** As a client would. It is committed with the next step. */
  send(operator: string, key: string, input: string, idempotencyKey: string): void {
    const unset = { value: undefined, time: undefined, watermark: undefined, origin: 0, sequence: 0 };
    this.engine.flows[0]!.outbox.post({ ...unset, route: { operator, input }, key, request: { idempotencyKey } });
  }

  wait(ms: number): void {
    this.clock += ms;
  }

  push(records: unknown[]): void {
    this.feed.take({ records: structuredClone(records), position: 0 }, this.clock);
    this.commit();
  }

  /** One turn, in which only the chosen groups get their new mail. Returns whether the job is finished. */
  async step(getsMail: (group: number) => boolean = () => true): Promise<boolean> {
    for (const [group, { cursor, entries }] of this.shard.groups.entries()) {
      if (!getsMail(group)) continue;
      const { mailbox } = this.engine.groups.get(group)!;
      for (const [at, entry] of entries.entries()) mailbox.receive(cursor + at + 1, entry);
    }
    await this.engine.turn();
    this.commit();
    const sources = new Map(
      Array.from(this.plan.sources, ([id, node]) => [id, { ...node, source: { ...node.source, bounded: true } }]),
    );
    const { watermarks, finished } = progressOf(
      { ...this.plan, sources, bounded: true },
      {
        splits: new Map([['in', [this.feed.position]]]),
        groups: this.positions,
        sent: this.sent,
        drained: this.shard.backlogBytes === 0,
      },
    );
    for (const [operator, watermark] of watermarks) this.sent.set(operator, watermark);
    if (watermarks.length === 0) return finished;
    for (let group = 0; group < this.plan.keyGroups; group++) this.shard.append(group, encodeWatermarks(watermarks));
    return false;
  }

  async finish(): Promise<void> {
    this.feed.end();
    for (let steps = 0; !(await this.step()); steps++) {
      if (steps > 20_000) throw new Error(`The job does not finish; its backlog is ${this.shard.backlogBytes} bytes.`);
      this.clock += 100;
    }
  }

  private open(positions: Map<string, Buffer>): this {
    for (const [group, { position }] of this.shard.groups.entries()) this.engine.host(group, 0, position);
    const flow = this.engine.flows[0]!;
    const to = { flow, outbox: flow.outbox, log: SILENT };
    this.feed = new SplitFeed(this.plan.sources.get('in')!, 'only', decodeSplitPosition(positions.get(SPLIT)), to);
    this.feed.alone = true;
    return this;
  }

  private commit(): void {
    const effects = this.engine.seal();
    this.shard.commit(effects.groups);
    this.engine.committed(effects);
    for (const { group, writes } of effects.groups) if (writes) this.journal.push([groupTask(group), 'writes', writes]);
    for (const [log, frame] of effects.outgoing[0]!.frames) {
      const task = parseTask(log);
      if (task.kind === 'group') this.shard.append(task.group, frame);
      else this.output.push(...decodeMessages(frame).map(({ value }) => value));
    }
  }
}
