import { type Count, Counts } from '../actors/counter.js';
import { Latencies } from '../base/time/latencies.js';
import type { CheckpointEnding } from '../checkpoint/checkpointer.js';
import type { ObjectRef } from '../checkpoint/manifest.js';
import type { NewLetter } from '../dispatcher/dead-letter.js';
import type { Engine } from '../engine/engine.js';
import { OperatorMetrics } from '../engine/metrics/operator-metrics.js';
import { stepOf } from '../streams/definition.js';
import type { JobPlan } from '../streams/plan.js';
import { FailureWindow } from './failure-window.js';
import { errorText, keyText, SinkMeter, SourceMeter } from './meters.js';
import type { CheckpointReport, NodeHealth } from './report.js';
import type { StuckKeys } from './status.js';
import { Traffic } from './traffic.js';

const MAX_UNPUBLISHED = 50;

/** What a worker knows only while it is in the job. */
export interface SessionGauges {
  readonly engine: Engine;
  /** `polledAt` is when Redis last answered, by `performance.now()`. */
  readonly control: {
    readonly polledAt: number;
    readonly levels: { backlog: number; output: number; deadLetters: number };
  };
  /** What its groups hold in Redis, as last measured. */
  held: { stateBytes: number; deadLetters: number; timerKeys: number };
  /** By node, as of the end of the last period. */
  health?: ReadonlyMap<string, NodeHealth>;
  /** What only the coordinator knows of checkpoints. */
  coordinating?: {
    /** Since when changes have waited for one. */
    changedSince?: number;
    /** When the one under way began. */
    runningSince?: number;
    /** The size of the newest, and the names of its objects. */
    bytes?: number;
    objects?: Set<string>;
  };
}

/** Everything that one worker measures. The path of a record only adds to plain numbers, which others read. */
export class Metrics {
  readonly startedAt: number;
  readonly tallies: ReadonlyMap<string, OperatorMetrics>;
  readonly sources: ReadonlyMap<string, SourceMeter>;
  readonly sinks: ReadonlyMap<string, SinkMeter>;
  readonly traffic: Traffic;
  readonly counts = new Counts();
  /** By the id of a source, a step or a sink. */
  readonly deadLetters = new Map<string, number>();
  readonly failures = new Map<string, FailureWindow>();
  readonly busyMs = new Map<string, number>();
  readonly checkpoints = { completed: 0, abandoned: 0, failed: 0 };
  readonly checkpointTimes = new Latencies();
  readonly loopDelays = new Latencies();
  commits = 0;
  restores = 0;
  uploadedBytes = 0;
  /** The time of the turns since the last period ended. */
  turnMs = 0;
  /** For each operator, the share of its concurrency in use times how long, since then. */
  readonly awaitedMs = new Map<string, number>();
  /** Checkpoints that have ended and are not published yet. */
  readonly unpublished: CheckpointReport[] = [];
  presence: SessionGauges | undefined;
  private readonly pastCaches = { hits: 0, misses: 0 };
  private readonly sharedOutMs = new Map<string, number>();
  private periodSince = performance.now();

  constructor(
    readonly plan: JobPlan,
    readonly now: () => number,
  ) {
    this.startedAt = now();
    this.tallies = new Map(Array.from(plan.operators.keys(), (id) => [id, new OperatorMetrics()]));
    this.sources = new Map(Array.from(plan.sources.keys(), (id) => [id, new SourceMeter()]));
    this.sinks = new Map(Array.from(plan.sinks.keys(), (id) => [id, new SinkMeter()]));
    this.traffic = new Traffic(plan.keyGroups);
    for (const id of [...this.sources.keys(), ...this.steps, ...this.sinks.keys()]) {
      this.deadLetters.set(id, 0);
      this.failures.set(id, new FailureWindow(this.tallies.has(id)));
    }
  }

  get steps(): string[] {
    return [...this.tallies.keys()].filter((id) => id === stepOf(id));
  }

  get cacheLookUps(): { hits: number; misses: number } {
    const { hits = 0, misses = 0 } = this.presence?.engine.cache ?? {};
    return { hits: this.pastCaches.hits + hits, misses: this.pastCaches.misses + misses };
  }

  get stuckKeys(): StuckKeys[] {
    const stuck = new Map<string, StuckKeys>();
    for (const { operators: hosted } of this.presence?.engine.groups.values() ?? []) {
      for (const [operator, { stalled }] of hosted) {
        for (const { wait, damage, key } of stalled) {
          if (!wait && !damage) continue;
          const step = stepOf(operator);
          const name = `${damage ? 'damaged' : 'waiting'} ${step}`;
          if (!stuck.has(name)) {
            const reason = errorText(damage ?? wait!.reason);
            stuck.set(name, { operator: step, keys: 0, reason, ...(damage && { damagedKey: keyText(key) }) });
          }
          stuck.get(name)!.keys++;
        }
      }
    }
    return [...stuck.values()];
  }

  /** The tallies of all the operators of a step. */
  talliesOf(step: string): OperatorMetrics[] {
    return [...this.tallies].flatMap(([id, tally]) => (stepOf(id) === step ? [tally] : []));
  }

  /** False for an async step, whose keys are made up, one for each record. */
  hasKeys(step: string): boolean {
    return this.plan.operators.get(step)!.kind !== 'async step';
  }

  busyMsOf(id: string): number {
    return this.sinks.get(id)?.workMs ?? this.busyMs.get(id) ?? 0;
  }

  setPresence(presence: SessionGauges | undefined): void {
    Object.assign(this.pastCaches, this.cacheLookUps);
    this.presence = presence;
  }

  readonly onCounted = (count: Count): void => this.counts.add(count);

  countDeadLetter(operator: string, letter?: Pick<NewLetter, 'key' | 'error' | 'timer' | 'place'>): void {
    // A client may name any actor, and must not make a series by that.
    const id = this.deadLetters.has(stepOf(operator)) ? stepOf(operator) : '(other)';
    addTo(this.deadLetters, id, 1);
    if (letter) this.failures.get(id)?.addDeadLetter(letter);
  }

  /** The coordinator has looked whether a checkpoint would differ from the last, and whether one is under way. */
  noteCheckpointing(isChanged: boolean, isRunning: boolean): void {
    if (!this.presence) return;
    this.presence.coordinating ??= {};
    const { coordinating } = this.presence;
    coordinating.changedSince = isChanged ? (coordinating.changedSince ?? this.now()) : undefined;
    coordinating.runningSince = isRunning ? (coordinating.runningSince ?? this.now()) : undefined;
  }

  countCheckpoint(ending: CheckpointEnding): void {
    const { id, result, durationMs } = ending;
    const startedAt = this.now() - Math.round(durationMs);
    const status: CheckpointReport = {
      id,
      result,
      startedAt,
      durationMs,
      sizeBytes: null,
      uploadedBytes: null,
      error: null,
    };
    const coordinating = this.presence?.coordinating ?? {};
    coordinating.runningSince = undefined;
    if (ending.result === 'failed') status.error = errorText(ending.error);
    if (ending.result === 'completed') {
      const sizeOf = (objects: ObjectRef[]): number => objects.reduce((sum, { bytes }) => sum + bytes, 0);
      // A new coordinator has not seen the checkpoint before, but an object's name says which one it was written for.
      const isNew = ({ name }: ObjectRef): boolean =>
        coordinating.objects ? !coordinating.objects.has(name) : Number(name.split('-')[1]) === id;
      status.sizeBytes = sizeOf(ending.objects);
      status.uploadedBytes = sizeOf(ending.objects.filter(isNew));
      coordinating.objects = new Set(ending.objects.map(({ name }) => name));
      coordinating.changedSince = startedAt;
      coordinating.bytes = status.sizeBytes;
      this.checkpointTimes.add(durationMs, 1);
    }
    this.checkpoints[result]++;
    if (this.unpublished.push(status) > MAX_UNPUBLISHED) this.unpublished.shift();
  }

  /** Turns serve all steps at once, so their time is shared out by how long each step's handlers were seen to run. */
  endPeriod(): void {
    const now = performance.now();
    const periodMs = now - this.periodSince;
    const fresh = (id: string, totalMs: number): number => {
      const ms = totalMs - (this.sharedOutMs.get(id) ?? 0);
      this.sharedOutMs.set(id, totalMs);
      return ms;
    };
    for (const [id, { workMs }] of this.sources) addTo(this.busyMs, id, Math.min(periodMs, fresh(id, workMs)));
    const handlerMs = new Map<string, number>();
    for (const [id, tally] of this.tallies) {
      addTo(handlerMs, stepOf(id), fresh(id, tally.handlerMs));
      tally.sampler.pace();
    }
    const allMs = [...handlerMs.values()].reduce((sum, ms) => sum + ms, 0);
    for (const [id, ms] of handlerMs) {
      addTo(this.busyMs, id, Math.max(ms > 0 ? (this.turnMs * ms) / allMs : 0, this.awaitedMs.get(id) ?? 0));
    }
    this.awaitedMs.clear();
    this.turnMs = 0;
    this.periodSince = now;
  }
}

export function addTo(sums: Map<string, number>, id: string, amount: number): void {
  sums.set(id, (sums.get(id) ?? 0) + amount);
}
