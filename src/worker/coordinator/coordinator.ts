import { childOf, Signal } from '../../base/async/signal.js';
import { InvariantError } from '../../base/invariants.js';
import { Checkpointer } from '../../checkpoint/checkpointer.js';
import { drainedProgress } from '../../checkpoint/savepoints/drain.js';
import { WorkerCapabilities } from '../../checkpoint/upgrade/worker-capabilities.js';
import { scoreToText } from '../../state/tables.js';
import { decodeAssignment, encodeAssignment } from '../../storage/redis/assignment.js';
import { isRefusal } from '../../storage/redis/link.js';
import { inspect, type JobRecord } from '../../storage/redis/record.js';
import type { Shards } from '../../storage/redis/shards.js';
import { type Progress, progressOf } from '../../streams/progress.js';
import type { Control } from '../scope/control.js';
import { BUSY_POLL_MS, POLL_MS } from '../scope/polling.js';
import type { SessionScope } from '../scope/scope.js';
import { Assigner } from './assigner.js';
import { DecisionWriter } from './decision-writer.js';
import { Savepointer } from './savepointer.js';
import { SplitList, type StoredSplits } from './split-list.js';
import { type Survey, Surveyor } from './survey.js';
import { Ticker } from './ticker.js';

/**
 * One term of the role that a single worker holds at a time: it assigns tasks, moves watermarks, takes checkpoints and
 * declares the job finished. Everything it knows is in Redis, so any worker can take over.
 */
export class Coordinator {
  readonly checkpointer: Checkpointer | undefined;
  private readonly savepointer: Savepointer | undefined;
  private readonly term: AbortController;
  private readonly shards: Shards;
  private readonly director: DecisionWriter;
  private readonly surveyor: Surveyor;
  private readonly nudged: Signal;
  private nudgePending = false;
  private waiting: ((survey: Survey) => void)[] = [];
  /** The decisions of the present round. A cut waits for them, or it could hold a new split's era but not the split. */
  private deciding: Promise<void> = Promise.resolve();
  private isEnding = false;
  private readonly ticker = new Ticker();
  /** Set when the input is first seen to be processed: what must be checkpointed and delivered to finish. */
  private goal: { changes: number[]; outputs: Survey['outputs'] } | undefined;

  constructor(
    private readonly scope: SessionScope,
    private readonly control: Control,
  ) {
    this.term = childOf(scope.signal);
    this.shards = scope.shards(this.term.signal);
    this.director = new DecisionWriter(this.shards, scope.session, control.record.term, () => control.nudge());
    this.surveyor = new Surveyor(scope, this.shards, control.record.term);
    this.nudged = new Signal(this.term.signal);
    const { plan, archive, metrics } = scope;
    if (!plan.checkpoint || !archive) return;
    const nextSurvey = (): Promise<Survey> => new Promise((resolve) => this.waiting.push(resolve));
    this.checkpointer = new Checkpointer({
      job: plan.name,
      instance: scope.instance,
      generation: scope.generation,
      policy: plan.checkpoint,
      restart: plan.restart,
      archive,
      tags: scope.tags,
      logs: scope.shardMap.logs(plan.sinks.keys()),
      log: scope.log,
      signal: this.term.signal,
      direct: (fields) => this.director.direct({ fields }),
      cut: (id) => this.deciding.then(() => this.director.cut(id)),
      end: (id, completion) => this.director.endCheckpoint(id, completion),
      nextRoll: nextSurvey,
      mustKeepAll: () => this.savepointer!.isBusy,
      onEnded: (ending) => metrics.countCheckpoint(ending),
    });
    const { checkpointer, director } = this;
    const guard = (work: Promise<unknown>): void => this.guard(work);
    this.savepointer = new Savepointer(scope, {
      archive,
      checkpointer,
      director,
      signal: this.term.signal,
      nextSurvey,
      guard,
    });
  }

  nudge(): void {
    this.nudgePending = true;
    this.nudged.raise();
  }

  /** Resolves when another worker has taken the role. */
  async run(): Promise<void> {
    this.guard(this.coordinate());
    await new Promise((resolve) => this.term.signal.addEventListener('abort', resolve, { once: true }));
  }

  private guard(work: Promise<unknown>): void {
    const failed = (error: unknown): void => {
      const isTermOver = this.term.signal.aborted || isRefusal(error, 'DEPOSED');
      if (!isTermOver || error instanceof InvariantError) this.scope.supervise(Promise.reject(error));
      this.term.abort(error);
    };
    work.catch(failed);
  }

  private async coordinate(): Promise<never> {
    // The last coordinator's checkpoint is given up.
    await this.director.endCheckpoint((await inspect(this.shards.home, ['checkpoint'])).checkpoint);
    const stored = await inspect(this.shards.home, ['assignment', 'splits', 'released']);
    const assignment = decodeAssignment(stored.assignment);
    const assigner = new Assigner(this.scope, new WorkerCapabilities(this.shards.home), assignment);
    await this.ticker.recall(this.shards);
    let splits: SplitList | undefined;

    for (;;) {
      const waiting = this.waiting.splice(0);
      this.nudgePending = false;
      const inCheckpoint = this.checkpointer?.isRunning ?? false;
      const survey = await this.surveyor.take(inCheckpoint, splits?.watch() ?? { leaving: [] });
      splits ??= this.listSplits({ ...stored, assignment, positions: survey.positions });
      this.savepointer?.notice(survey);
      for (const resolve of waiting) resolve(survey);
      this.deciding = this.decide(survey, splits, assigner);
      await this.deciding;
      if (!inCheckpoint) this.checkpointIfDue(survey);
      const hurry =
        inCheckpoint ||
        this.checkpointer?.isRunning ||
        this.waiting.length > 0 ||
        (this.isEnding && survey.record.stage !== 'finished');
      if (!this.nudgePending) await this.nudged.next(hurry ? BUSY_POLL_MS : POLL_MS);
    }
  }

  private listSplits(stored: StoredSplits): SplitList {
    const { scope, term } = this;
    const splits = new SplitList(scope, this.director, stored);
    for (const node of scope.plan.sources.values()) this.guard(splits.list(node, term.signal, () => this.nudge()));
    return splits;
  }

  private async decide(survey: Survey, splits: SplitList, assigner: Assigner): Promise<void> {
    const { plan } = this.scope;
    const { record, records } = survey;
    const fields: Partial<JobRecord> = {};
    const everywhere: Partial<JobRecord> = {};
    const halt = this.savepointer?.halt;
    // A drain ends event time on purpose, and nothing is read after it.
    const watermarks = record.halt || halt?.stage ? new Map() : this.ticker.sent;
    if (await splits.update(survey, watermarks)) Object.assign(fields, { splits: splits.encode(), finishedBy: '' });
    const drains = halt?.stage === 'draining';
    const progress = this.progressIn(survey, splits, drains);
    this.isEnding = plan.bounded && progress?.doneSources.size === plan.sources.size;

    const assignment = await assigner.assign(survey, splits, progress, Boolean(halt?.stage));
    if (assignment)
      Object.assign(fields, {
        assignment: encodeAssignment(assignment),
        assignmentVersion: record.assignmentVersion + 1,
      });
    const tick = this.ticker.next(progress?.watermarks ?? [], records);
    if (tick) everywhere.watermarks = this.ticker.encode();
    const aligns = [...plan.sources.values()].some(({ timing }) => timing?.maxDriftMs !== undefined);
    const slowest = aligns && progress?.slowest !== undefined ? scoreToText(progress.slowest) : '';
    if (slowest !== record.slowest) fields.slowest = slowest;
    // A lone shard knows by itself when it is full.
    const full = Number(records.length > 1 && this.control.backpressure.isFull);
    if (records.some((shard) => shard.full !== full)) everywhere.full = full;
    if (drains) halt.isDrained = progress?.finished === true && !tick;
    else if (progress?.finished && !tick && splits.isCurrent) {
      this.goal ??= { changes: records.map(({ changes }) => changes), outputs: survey.outputs };
    }
    const stage = this.stageOf(survey);
    if (stage !== record.stage) fields.stage = stage;
    if (stage === 'finished' && record.finishedBy === '') fields.finishedBy = this.scope.session;

    await this.director.direct({ fields, everywhere, tick, evicted: survey.lingering });
  }

  private progressIn({ delivered, splitAt }: Survey, splits: SplitList, drains: boolean): Progress | undefined {
    if (!delivered) return undefined;
    const committed = { ...delivered, splits: splits.channels(delivered.splitAt), sent: this.ticker.sent };
    if (!drains) return progressOf(this.scope.plan, committed);
    return drainedProgress(this.scope.plan, committed, splits.channels(splitAt));
  }

  private stageOf({ record, records, outputs }: Survey): JobRecord['stage'] {
    const { goal } = this;
    if (!goal || this.savepointer?.isBusy) return record.stage === 'flushing' ? 'running' : record.stage;
    if (this.checkpointer && this.awaitsLastCheckpoint(records)) return 'running';
    return [...goal.outputs].every(([task, { end }]) => outputs.get(task)!.closedAt >= end) ? 'finished' : 'flushing';
  }

  private awaitsLastCheckpoint(records: Survey['records']): boolean {
    return this.goal?.changes.some((changes, shard) => records[shard]!.checkpointed < changes) ?? false;
  }

  private checkpointIfDue({ record, records, outputs }: Survey): void {
    const { checkpointer, control } = this;
    if (!checkpointer) return;
    const { plan, shardMap, metrics } = this.scope;
    const changed = records.some(({ changes, checkpointed }) => changes !== checkpointed);
    metrics.noteCheckpointing(changed, checkpointer.isRunning);
    if (record.phase !== 'idle') return;
    // Output that only a checkpoint can release would otherwise hold the sources back until the interval is over.
    const held = [...plan.sinks.values()].filter(({ delivery }) => delivery === 'exactly-once').map(({ id }) => id);
    const outputWaits =
      (control.backpressure.isOutOfMemory || control.levels.output > plan.maxBacklogBytes / 2) &&
      shardMap.sinkTasks(held).some((task) => {
        const { cursor, end } = outputs.get(task)!;
        return cursor < end && cursor >= (control.released.sinks.get(task) ?? 0);
      });
    const urgent =
      records.some(({ wanted, completed }) => wanted > completed) ||
      record.completed <= this.savepointer!.wantsAbove ||
      this.awaitsLastCheckpoint(records) ||
      (changed && outputWaits);
    if (checkpointer.isDue(changed, urgent)) this.guard(checkpointer.take(record.checkpoint + 1));
  }
}
