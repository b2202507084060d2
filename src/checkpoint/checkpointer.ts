import type { Backoff } from '../actors/policy.js';
import { childOf, MAX_TIMEOUT_MS, unlessAborted, within } from '../base/async/signal.js';
import { messageOf } from '../base/describe.js';
import { InvariantError } from '../base/invariants.js';
import type { Logger } from '../base/log/log.js';
import { Fenced } from '../storage/redis/link.js';
import type { JobRecord } from '../storage/redis/record.js';
import type { CheckpointPolicy } from '../streams/plan.js';
import type { Archive, DataObject } from './archive.js';
import { type Cut, encodeReleased, type PhaseReport } from './cut.js';
import type { Manifest, ObjectRef } from './manifest.js';

/** How long a failed attempt waits for its leftovers to be deleted. The store may be what has failed. */
export const CLEANUP_MS = 2000;

/** What the coordinator has last seen of the workers. */
export interface WorkerRoster {
  sessions: ReadonlySet<string>;
  owners: ReadonlyMap<string, string>;
  reports: ReadonlyMap<string, PhaseReport>;
}

export interface Completion {
  released: Buffer;
  /** What each shard's count of changes was at the cut. */
  changes: number[];
}

export interface CheckpointerSetup {
  readonly job: string;
  readonly instance: string;
  readonly generation: string;
  readonly policy: CheckpointPolicy;
  readonly restart: Backoff;
  readonly archive: Archive;
  readonly tags: string[];
  /** The groups, sinks and relays, all of which a checkpoint must cover. */
  readonly logs: string[];
  readonly log: Logger;
  readonly signal: AbortSignal;
  /** Writes to the job record, if this worker is still the coordinator. */
  direct(fields: Partial<JobRecord>): Promise<void>;
  cut(id: number): Promise<Cut>;
  /** Ends the checkpoint in all shards. With `completion`, it is complete. */
  end(id: number, completion?: Completion): Promise<void>;
  /** A roll that was taken after this call. */
  nextRoll(): Promise<WorkerRoster>;
  /** Whether older checkpoints must stay for now, since one is being copied. */
  mustKeepAll(): boolean;
  onEnded(ending: CheckpointEnding): void;
}

/** How one try at a checkpoint went. */
export type CheckpointEnding = { id: number; durationMs: number } & (
  | { result: 'completed'; objects: ObjectRef[] }
  | { result: 'abandoned' | 'failed'; error: unknown }
);

/** A worker left or a group moved. That is nobody's failure, and the checkpoint is simply taken again. */
class Abandoned extends Error {}

/** The coordinator's side of checkpoints: prepare, cut, collect the uploads, complete. */
export class Checkpointer {
  isRunning = false;
  /** The last one that it completed. */
  newest: Manifest | undefined;
  private startedAt = performance.now();
  private notBefore = 0;
  private failures = 0;
  private retry = false;
  private hasOldNotes = true;
  private pruning: Promise<void> = Promise.resolve();

  constructor(private readonly setup: CheckpointerSetup) {}

  /** `changed` is whether a checkpoint would differ from the last; `urgent` whether someone waits for one. */
  isDue(changed: boolean, urgent: boolean): boolean {
    const now = performance.now();
    if (this.isRunning || now < this.notBefore) return false;
    return urgent || (changed && (this.retry || now >= this.startedAt + this.setup.policy.everyMs));
  }

  /** Rejects only if the job must stop, or this worker is no longer the coordinator. */
  async take(id: number): Promise<void> {
    const { policy, restart, signal, log, job } = this.setup;
    this.isRunning = true;
    this.startedAt = performance.now();
    const attempt = childOf(signal);
    const timer = setTimeout(
      () => attempt.abort(new Error(`it took more than ${policy.timeoutMs} ms`)),
      Math.min(policy.timeoutMs, MAX_TIMEOUT_MS),
    );
    let pauseMs = policy.minPauseMs;
    try {
      const { manifest, changes } = await this.write(id, attempt.signal);
      await this.setup.end(id, { released: encodeReleased(manifest), changes });
      this.newest = manifest;
      this.failures = 0;
      this.retry = false;
      this.setup.onEnded({
        id,
        result: 'completed',
        durationMs: performance.now() - this.startedAt,
        objects: manifest.objects,
      });
      if (!this.setup.mustKeepAll()) this.pruning = this.pruning.then(() => this.prune(manifest));
    } catch (error) {
      if (error instanceof InvariantError) throw error;
      signal.throwIfAborted();
      if (error instanceof Fenced) throw error;
      await this.setup.end(id);
      this.retry = true;
      this.hasOldNotes = true;
      const result = error instanceof Abandoned ? 'abandoned' : 'failed';
      this.setup.onEnded({ id, result, durationMs: performance.now() - this.startedAt, error });
      if (error instanceof Abandoned) return;
      if (!attempt.signal.aborted) await this.deleteLeftovers(id, attempt.signal);
      const failure = `Checkpoint ${id} of the job '${job}' failed: ${messageOf(error).replace(/\.$/, '')}.`;
      if (++this.failures > policy.tolerableFailures || this.failures >= restart.attempts) {
        const limit =
          this.failures < restart.attempts ? 'more than checkpoint.tolerableFailures' : 'all that restart.attempts';
        throw new Error(`${failure} That makes ${this.failures} in a row, ${limit} allows.`);
      }
      pauseMs = Math.max(pauseMs, restart.delayMs(this.failures, Math.random()));
      log.warn(`${failure} It is tried again in ${pauseMs} ms.`);
    } finally {
      clearTimeout(timer);
      attempt.abort();
      this.notBefore = performance.now() + pauseMs;
      this.isRunning = false;
    }
  }

  /** Resolves once what older checkpoints left behind has been deleted. */
  pruned(): Promise<void> {
    return this.pruning;
  }

  private async write(id: number, signal: AbortSignal): Promise<{ manifest: Manifest; changes: number[] }> {
    const { logs, archive, job, instance, generation } = this.setup;
    const nextRoll = (): Promise<WorkerRoster> => unlessAborted(this.setup.nextRoll(), signal);

    await this.setup.direct({ phase: 'prepare', checkpoint: id });
    let roll: WorkerRoster;
    do roll = await nextRoll();
    while (!isPrepared(roll, logs));

    const cut = await this.setup.cut(id);
    const foreign = cut.logs.find(({ task }) => !logs.includes(task));
    if (foreign) throw new Error(`another worker has added '${foreign.task}', but all workers must run the same code`);
    await this.setup.direct({ phase: 'upload' });
    let objects: ObjectRef[] | undefined;
    while (!objects) objects = uploadedObjects(await nextRoll(), cut);

    const manifest: Manifest = {
      job,
      instance,
      generation,
      id,
      createdAt: new Date().toISOString(),
      definition: cut.definition,
      shards: this.setup.tags,
      promised: cut.promised,
      logs: Object.fromEntries(cut.logs.map(({ task, cursor, end }) => [task, [cursor, end]])),
      positions: Object.fromEntries(
        Array.from(cut.positions, ([task, position]) => [task, position.toString('base64')]),
      ),
      watermarks: cut.watermarks?.toString('base64'),
      splits: cut.splits?.toString('base64'),
      objects,
    };
    await unlessAborted(archive.writeManifest(manifest), signal);
    if ((await unlessAborted(archive.newestGeneration(), signal)) > Number(generation)) {
      throw new Fenced('the job has a newer generation on another Redis');
    }
    return { manifest, changes: cut.changes };
  }

  /** Deletes what sessions that are gone have uploaded in vain. Live ones look after their own. */
  private async deleteLeftovers(id: number, signal: AbortSignal): Promise<void> {
    const { archive, generation } = this.setup;
    const find = async (): Promise<DataObject[]> => {
      // In this order, since a session joins before it writes.
      const objects = await archive.dataObjects();
      const { sessions } = await this.setup.nextRoll();
      return objects.filter((object) => object.generation <= Number(generation) && !sessions.has(object.writer));
    };
    // They must be found between two attempts: during one, a session that has left may have reported them.
    const found = await unlessAborted(find(), signal).catch(() => []);
    await within(CLEANUP_MS, archive.deleteUnused(found, { generation, id }));
  }

  private async prune(manifest: Manifest): Promise<void> {
    const { archive, policy, signal, log } = this.setup;
    try {
      await archive.prune(manifest, policy.keep);
      if (this.hasOldNotes) await archive.forgetGenerationsBefore(manifest.generation);
      this.hasOldNotes = false;
    } catch (error) {
      if (!signal.aborted)
        log.warn(`Old checkpoints could not be deleted, and stay until the next one: ${messageOf(error)}`);
    }
  }
}

/** The tasks that a worker has covered, or undefined while it has not answered. */
function coveredBy(roll: WorkerRoster, session: string): { tasks: Set<string>; objects: ObjectRef[] } | undefined {
  const report = roll.reports.get(session);
  if (report && 'error' in report) throw new Error(report.error);
  return report && { tasks: new Set(report.tasks), objects: report.objects };
}

function isPrepared(roll: WorkerRoster, logs: string[]): boolean {
  const covered = new Map(Array.from(roll.sessions, (session) => [session, coveredBy(roll, session)]));
  return logs.every((task) => covered.get(roll.owners.get(task) ?? '')?.tasks.has(task));
}

function uploadedObjects(roll: WorkerRoster, cut: Cut): ObjectRef[] | undefined {
  const objects: ObjectRef[] = [];
  let complete = true;
  for (const session of new Set(cut.logs.map(({ task }) => cut.owners.get(task) ?? ''))) {
    const covered = coveredBy(roll, session);
    if (!covered && roll.sessions.has(session)) {
      complete = false;
      continue;
    }
    const owned = cut.logs.filter(({ task }) => (cut.owners.get(task) ?? '') === session);
    if (!covered || !owned.every(({ task }) => covered.tasks.has(task))) throw new Abandoned();
    objects.push(...covered.objects);
  }
  return complete ? objects : undefined;
}
