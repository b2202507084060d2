import { isDeepStrictEqual } from 'node:util';
import { Checkpointer } from '../checkpoint/checkpointer.js';
import { parseCut } from '../checkpoint/cut.js';
import { logsOf } from '../checkpoint/restore.js';
import { encodeWatermarks } from '../dispatcher/frame.js';
import { groupTask, sinkTask, splitTask } from '../dispatcher/tasks.js';
import { decode, encode } from '../encoding/codec.js';
import type { LuaInput } from '../encoding/lua-pack.js';
import { isRefusal, type Link } from '../redis/link.js';
import { flatFields, inspect, type JobRecord } from '../redis/record.js';
import { childOf, Signal } from '../signal.js';
import { scoreToText } from '../state/tables.js';
import { definitionOf } from '../streams/definition.js';
import { type Progress, progressOf } from '../streams/progress.js';
import { type Assignment, decodeAssignment, encodeAssignment, spread } from './assignment.js';
import { BUSY_POLL_MS, type Control, POLL_MS } from './control.js';
import type { SessionScope } from './scope.js';
import { SplitList } from './split-list.js';
import { type Survey, Surveyor } from './survey.js';

/** How many splits of a bounded source a worker reads at once. The rest wait their turn. */
const MAX_BOUNDED_SPLITS_PER_WORKER = 32;

/**
 * One term of the role that a single worker holds at a time: it assigns tasks, moves watermarks, takes checkpoints and
 * declares the job finished. Everything it knows is in Redis, so any worker can take over.
 */
export class Coordinator {
  readonly checkpointer: Checkpointer | undefined;
  private readonly term: AbortController;
  private readonly link: Link;
  private readonly nudged: Signal;
  private nudgePending = false;
  private waiting: ((survey: Survey) => void)[] = [];
  private isEnding = false;
  private step = 0;
  private lastStep: Promise<unknown> = Promise.resolve();
  private assignment: Assignment = decodeAssignment(undefined);
  private sent = new Map<string, number>();
  /** Set when the input is first seen to be processed: what must be checkpointed and delivered to finish. */
  private goal: { changes: number; outputs: Survey['outputs'] } | undefined;

  constructor(
    private readonly scope: SessionScope,
    private readonly control: Control,
  ) {
    this.term = childOf(scope.signal);
    this.link = scope.link(this.term.signal);
    this.nudged = new Signal(this.term.signal);
    const { plan, archive, metrics } = scope;
    if (!plan.checkpoint || !archive) return;
    this.checkpointer = new Checkpointer({
      job: plan.name,
      instance: scope.instance,
      generation: scope.generation,
      policy: plan.checkpoint,
      archive,
      logs: logsOf(definitionOf(plan)),
      log: scope.log,
      signal: this.term.signal,
      direct: (fields) => this.direct(fields),
      cut: async (id) => parseCut(await this.runStep<Buffer>('cut', [id])),
      nextRoll: () => new Promise((resolve) => this.waiting.push(resolve)),
      onEnded: (result, durationMs) => {
        metrics.checkpoints.inc({ result });
        if (result === 'completed') metrics.checkpointSeconds.observe(durationMs / 1000);
      },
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
      if (!this.term.signal.aborted && !isRefusal(error, 'DEPOSED')) this.scope.supervise(Promise.reject(error));
      this.term.abort(error);
    };
    work.catch(failed);
  }

  private async coordinate(): Promise<never> {
    const { plan } = this.scope;
    // The last coordinator's checkpoint is given up.
    await this.direct({ phase: 'idle' });
    const stored = await inspect(this.link, ['assignment', 'splits', 'watermarks']);
    this.assignment = decodeAssignment(stored.assignment);
    if (stored.watermarks) this.sent = decode(stored.watermarks);
    const splits = new SplitList(this.scope, stored.splits);
    for (const node of plan.sources.values()) this.guard(splits.watch(node, this.term.signal, () => this.nudge()));

    const surveyor = new Surveyor(this.scope, this.link);
    for (;;) {
      const waiting = this.waiting.splice(0);
      this.nudgePending = false;
      const survey = await surveyor.take();
      for (const resolve of waiting) resolve(survey);
      await this.decide(survey, splits);
      const hurry = this.checkpointer?.isRunning || (this.isEnding && survey.record.stage !== 'finished');
      if (!this.nudgePending) await this.nudged.next(hurry ? BUSY_POLL_MS : POLL_MS);
    }
  }

  private async decide(survey: Survey, splits: SplitList): Promise<void> {
    const { plan } = this.scope;
    const { record } = survey;
    const fields: Partial<JobRecord> = {};
    if (splits.merge(survey.splitAt)) Object.assign(fields, { splits: splits.encode(), finishedBy: '' });
    const positions = Array.from(
      splits.known,
      ([id, known]) => [id, [...known.keys()].map((split) => survey.splitAt(splitTask(id, split)))] as const,
    );
    const progress = progressOf(plan, {
      splits: new Map(positions),
      groups: survey.groups,
      sent: this.sent,
      drained: record.backlog === 0,
    });
    this.isEnding = plan.bounded && progress.doneSources.size === plan.sources.size;

    const assignment = this.assign(survey, splits, progress);
    if (assignment)
      Object.assign(fields, {
        assignment: encodeAssignment(assignment),
        assignmentVersion: record.assignmentVersion + 1,
      });
    for (const [operator, watermark] of progress.watermarks) this.sent.set(operator, watermark);
    if (progress.watermarks.length > 0) fields.watermarks = encode(this.sent);
    const aligns = [...plan.sources.values()].some(({ timing }) => timing?.maxDriftMs !== undefined);
    const slowest = aligns && progress.slowest !== undefined ? scoreToText(progress.slowest) : '';
    if (slowest !== record.slowest) fields.slowest = slowest;
    if (progress.finished && splits.isCurrent) this.goal ??= { changes: record.changes, outputs: survey.outputs };
    const stage = this.stageOf(survey);
    if (stage !== record.stage) fields.stage = stage;
    if (stage === 'finished' && record.finishedBy === '') fields.finishedBy = this.scope.session;

    if (Object.keys(fields).length > 0) {
      await this.direct(fields, progress.watermarks.length > 0 ? encodeWatermarks(progress.watermarks) : undefined);
    }
    this.checkpointIfDue(survey);
  }

  /** Returns the new assignment, if it differs. */
  private assign({ available, splitAt }: Survey, splits: SplitList, { doneSources }: Progress): Assignment | undefined {
    const { plan } = this.scope;
    const next: Assignment = { owners: new Map(), alone: new Set(), discovered: new Set() };
    const toRead: string[] = [];
    for (const [id, { source, after }] of plan.sources) {
      const known = splits.known.get(id);
      if (!known || ![...after].every((first) => doneSources.has(first))) continue;
      const open = [...known]
        .map(([split, discovered]) => ({ task: splitTask(id, split), discovered }))
        .filter(({ task }) => splitAt(task).status !== 'done');
      const limit = source.bounded ? MAX_BOUNDED_SPLITS_PER_WORKER * available.length : Infinity;
      for (const [at, { task, discovered }] of open.entries()) {
        // A split that has begun must go on whatever the limit, since others may be waiting to align with it.
        if (at >= limit && splitAt(task).records === 0) continue;
        toRead.push(task);
        if (known.size === 1) next.alone.add(task);
        if (discovered) next.discovered.add(task);
      }
    }
    const groups = Array.from({ length: plan.keyGroups }, (_, group) => groupTask(group));
    const previous = this.assignment;
    next.owners = new Map([
      ...spread(groups, available, previous.owners),
      ...spread(toRead, available, previous.owners),
      // From the other end, so that a lone split and a lone sink do not fall to the same worker.
      ...spread(
        [...plan.sinks.keys()].map((id) => sinkTask(id, 0)),
        available.toReversed(),
        previous.owners,
      ),
    ]);
    if (isDeepStrictEqual(next, previous)) return undefined;
    this.assignment = next;
    return next;
  }

  private stageOf({ record, outputs }: Survey): JobRecord['stage'] {
    const { goal } = this;
    if (!goal) return record.stage === 'flushing' ? 'running' : record.stage;
    if (this.checkpointer && record.checkpointed < goal.changes) return 'running';
    return [...goal.outputs].every(([task, { end }]) => outputs.get(task)!.closedAt >= end) ? 'finished' : 'flushing';
  }

  private checkpointIfDue({ record, outputs }: Survey): void {
    const { checkpointer, goal } = this;
    if (!checkpointer || record.phase !== 'idle') return;
    const { plan } = this.scope;
    const changed = record.changes !== record.checkpointed;
    // Output that only a checkpoint can release would otherwise hold the sources back until the interval is over.
    const outputWaits =
      record.output > plan.maxBacklogBytes / 2 &&
      [...plan.sinks.values()].some(({ id, delivery }) => {
        const { cursor, end } = outputs.get(sinkTask(id, 0))!;
        return (
          delivery === 'exactly-once' &&
          cursor < end &&
          cursor >= (this.control.released.sinks.get(sinkTask(id, 0)) ?? 0)
        );
      });
    const urgent =
      record.wanted > record.completed ||
      (goal !== undefined && record.checkpointed < goal.changes) ||
      (changed && outputWaits);
    if (checkpointer.isDue(changed, urgent)) this.guard(checkpointer.take(record.checkpoint + 1));
  }

  private async direct(fields: Partial<JobRecord>, tick?: Buffer): Promise<void> {
    await this.runStep('direct', [flatFields(fields), tick ?? false]);
  }

  /** Steps go one after the other, since one that arrives after a later one is ignored. */
  private runStep<T>(script: 'direct' | 'cut', args: LuaInput[]): Promise<T> {
    const result = this.lastStep.then(() => this.link.run<T>(script, [this.scope.session, ++this.step, ...args]));
    this.lastStep = result.then(
      () => this.control.nudge(),
      () => {},
    );
    return result;
  }
}
