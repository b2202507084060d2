import { setTimeout as sleep } from 'node:timers/promises';
import type { Archive } from '../checkpoint/archive.js';
import type { Checkpointer } from '../checkpoint/checkpointer.js';
import type { Manifest } from '../checkpoint/manifest.js';
import { messageOf } from '../describe.js';
import { parseTask } from '../dispatcher/tasks.js';
import { Fenced, isRefusal } from '../redis/link.js';
import type { JobRecord } from '../redis/record.js';
import { imageOfCheckpoint } from '../savepoints/checkpoint-image.js';
import { SavepointFolder } from '../savepoints/folder.js';
import { writeNotes } from '../savepoints/instance.js';
import { parseField, type SavepointFailure, type SavepointRequest } from '../savepoints/request.js';
import type { Savepoint } from '../savepoints/savepoint.js';
import { childOf, MAX_TIMEOUT_MS, unlessAborted, within } from '../signal.js';
import type { Director } from './director.js';
import { SavepointList } from './savepoint-list.js';
import type { SessionScope } from './scope.js';
import type { Survey } from './survey.js';

/** How long a stop lets the backlog shrink. What is left of it goes into the savepoint. */
const BACKLOG_GRACE_MS = 2000;
const RETRY_MS = 1000;

export interface SavepointerSetup {
  readonly archive: Archive;
  readonly checkpointer: Checkpointer;
  readonly director: Director;
  /** Aborted when the coordinator's term ends. */
  readonly signal: AbortSignal;
  /** A survey that was taken after this call. */
  nextSurvey(): Promise<Survey>;
  /** Runs work whose failure ends the term. */
  guard(work: Promise<unknown>): void;
}

class Refusal extends Error {
  constructor(
    readonly code: SavepointFailure['code'],
    message: string,
  ) {
    super(message);
  }
}

/** The coordinator's side of savepoints. A request stays in Redis until it is over, so the next one can begin it again. */
export class Savepointer {
  /** How far the job is to have stopped. */
  halt: JobRecord['halt'] = '';
  /** The coordinator sets this once event time has ended and all that it set off is done. */
  isDrained = false;
  /** A checkpoint with a higher number than this is wanted at once. */
  wantsAbove = -1;
  private request: SavepointRequest | undefined;
  private lastId: string | undefined;
  /** What a timeout would have cut short. */
  private step = '';
  private readonly list: SavepointList;

  constructor(
    private readonly scope: SessionScope,
    private readonly setup: SavepointerSetup,
  ) {
    this.list = new SavepointList(scope, setup);
  }

  /** While this holds, no checkpoint may be deleted, and the job may not finish. */
  get isBusy(): boolean {
    return this.request !== undefined;
  }

  /** Takes up what a survey shows, before anything is decided from it. */
  notice({ record, records }: Survey): void {
    if (this.request) return;
    if (this.lastId === undefined) {
      this.lastId = '';
      this.halt = record.halt;
      // The last coordinator may have told only some shards.
      if (records.some(({ halt }) => halt !== record.halt)) this.setup.guard(this.setHalt(record.halt));
      this.setup.guard(this.list.refresh());
    }
    // A stop that is final goes on even if Redis has lost it.
    const [asked, noted] = [parseField<SavepointRequest>(record.savepoint), this.scope.notes.stop];
    const request = asked?.isFinal ? asked : (noted ?? asked);
    if (this.halt === 'stopped' || !request || request.id === this.lastId) return;
    this.request = request;
    this.lastId = request.id;
    this.setup.guard(this.serve(request));
  }

  private async serve(request: SavepointRequest): Promise<void> {
    const { log, plan, clock } = this.scope;
    for (; ; await sleep(RETRY_MS, undefined, { signal: this.setup.signal })) {
      const attempt = childOf(this.setup.signal);
      const expire = (): void => {
        if (!request.isFinal) attempt.abort(new Refusal('timeout', `its time ran out while it was ${this.step}`));
      };
      const timer = setTimeout(expire, Math.min(Math.max(request.deadline - clock.now(), 0), MAX_TIMEOUT_MS));
      try {
        return await this.conclude(request, await this.take(request, attempt.signal));
      } catch (error) {
        this.setup.signal.throwIfAborted();
        if (error instanceof Fenced || isRefusal(error, 'DEPOSED')) throw error;
        const reason = messageOf(error).replace(/\.$/, '');
        const failure = `The savepoint '${request.name}' of the job '${plan.name}' failed: ${reason}.`;
        if (!request.isFinal) return await this.giveUp(request, failure, error);
        log.warn(`${failure} The stop can no longer be called off, so it is tried again.`);
      } finally {
        clearTimeout(timer);
        attempt.abort();
      }
    }
  }

  private async take(request: SavepointRequest, signal: AbortSignal): Promise<Savepoint> {
    const { archive, director } = this.setup;
    const { plan, instance, notes } = this.scope;
    const { id, stop, drain } = request;
    this.step = 'looking at the store';
    const folder = this.folderOf(request);
    const found = await unlessAborted(folder.find(), signal);
    if (found?.id === id) return folder.describe(found);
    if (found) {
      if (request.isFinal) request.name = `${request.name.slice(0, 80)}-${id}`;
      throw new Refusal('savepoint-exists', `there is one of that name at ${folder.location} already`);
    }

    if (stop) await this.stopJob(request, signal);
    let checkpoint = await this.checkpoint(signal);
    await this.awaitPublished(checkpoint, signal);
    // Records that a sink has rejected since are dead letters now, and nothing else has changed.
    if (stop && plan.sinks.size > 0) checkpoint = await this.checkpoint(signal);

    this.step = 'being copied';
    const predecessors = stop ? [...notes.predecessors, instance] : notes.predecessors;
    const { createdAt } = checkpoint;
    const provenance = {
      id,
      name: request.name,
      job: plan.name,
      createdAt,
      stopped: stop,
      timeEnded: drain,
      drained: request.isDrained === true,
    };
    const image = imageOfCheckpoint(archive, checkpoint);
    const manifest = await unlessAborted(folder.fill(image, { ...provenance, instance, predecessors }, signal), signal);
    // Either is refused if another coordinator has taken over. No savepoint may say that a job which goes on has stopped.
    if (stop) await this.makeFinal(Object.assign(request, { isFrozen: true }));
    else await director.direct({ fields: { publishing: 0 } });
    await unlessAborted(folder.complete(manifest), signal);
    return folder.describe(manifest);
  }

  /** Ends with the engines told to stand still. Each has done so by the time that it is ready for a checkpoint. */
  private async stopJob(request: SavepointRequest, signal: AbortSignal): Promise<void> {
    const { clock } = this.scope;
    const isPaused = ({ owners }: Survey): boolean =>
      [...owners.keys()].every((task) => parseTask(task).kind !== 'split');
    if (this.halt === '' || this.halt === 'pausing') {
      await this.setHalt('pausing');
      await this.until('waiting for the sources to pause', isPaused, signal);
      const graceEnd = Math.min(clock.now() + BACKLOG_GRACE_MS, (clock.now() + request.deadline) / 2);
      await this.until(
        'waiting for the backlog',
        ({ delivered }) => delivered?.drained || clock.now() > graceEnd,
        signal,
      );
    }
    if (request.drain && this.halt === 'pausing') {
      // This shows that the store works, and that every worker knows of the pause.
      await this.checkpoint(signal);
      await this.until('waiting for the sources to pause', isPaused, signal);
      await this.makeFinal(request);
      await this.setHalt('draining');
    }
    if (this.halt === 'draining') {
      const drainEnd = Math.max(request.deadline, clock.now() + BACKLOG_GRACE_MS);
      await this.until('draining', () => this.isDrained || clock.now() > drainEnd, signal);
      request.isDrained = this.isDrained;
      await this.setup.director.direct({ fields: { savepoint: JSON.stringify(request) } });
    }
    await this.setHalt('frozen');
  }

  /** A checkpoint that was begun after this call. */
  private async checkpoint(signal: AbortSignal): Promise<Manifest> {
    const { checkpointer } = this.setup;
    const above = (await unlessAborted(this.setup.nextSurvey(), signal)).record.checkpoint;
    this.wantsAbove = above;
    await this.until('waiting for a checkpoint', () => (checkpointer.newest?.id ?? 0) > above, signal);
    return checkpointer.newest!;
  }

  private async awaitPublished({ id, logs }: Manifest, signal: AbortSignal): Promise<void> {
    await this.setup.director.direct({ fields: { publishing: id } });
    const isPublished = ({ outputs }: Survey): boolean =>
      [...outputs].every(([task, { closedAt }]) => Math.max(closedAt, 0) >= (logs[task]?.[1] ?? 0));
    await this.until('waiting for the sinks to take their output', isPublished, signal);
  }

  private async conclude(request: SavepointRequest, savepoint: Savepoint): Promise<void> {
    const { log, plan } = this.scope;
    const { id, location } = savepoint;
    const fields: Partial<JobRecord> = { savepoint: '', publishing: 0, savepoints: await this.list.with(savepoint) };
    if (request.stop) {
      await this.makeFinal(request, { id, location });
      fields.stoppedWith = JSON.stringify({ id, location });
      this.halt = 'stopped';
    }
    await this.setup.director.direct({ fields, everywhere: { halt: this.halt } });
    this.request = undefined;
    if (request.stop) return;
    log.info(`Job ${plan.name} has taken the savepoint ${location}.`);
    this.setup.guard(this.list.refresh());
  }

  private async giveUp(request: SavepointRequest, message: string, cause: unknown): Promise<void> {
    const code = cause instanceof Refusal ? cause.code : 'savepoint-failed';
    const failure: SavepointFailure = { id: request.id, code, message: `${message} The job goes on.`.toWellFormed() };
    this.scope.log.warn(failure.message);
    this.halt = '';
    this.wantsAbove = -1;
    const fields = { savepoint: '', publishing: 0, savepointFailure: JSON.stringify(failure) };
    await this.setup.director.direct({ fields, everywhere: { halt: '' } });
    // Only now is it certain that no other coordinator has completed it, or will.
    await within(RETRY_MS, this.folderOf(request).discard(request.id));
    this.request = undefined;
  }

  /** Redis is told first, so that no coordinator calls off a stop that the store may know of. */
  private async makeFinal(request: SavepointRequest, stoppedWith?: { id: string; location: string }): Promise<void> {
    request.isFinal = true;
    await this.setup.director.direct({ fields: { savepoint: JSON.stringify(request) } });
    await writeNotes(this.setup.archive, this.scope.instance, { ...this.scope.notes, stop: request, stoppedWith });
  }

  private setHalt(halt: JobRecord['halt']): Promise<void> {
    this.halt = halt;
    return this.setup.director.direct({ everywhere: { halt } });
  }

  private async until(step: string, isMet: (survey: Survey) => unknown, signal: AbortSignal): Promise<void> {
    this.step = step;
    while (!isMet(await unlessAborted(this.setup.nextSurvey(), signal)));
  }

  private folderOf({ name }: SavepointRequest): SavepointFolder {
    return SavepointFolder.of(this.setup.archive.store, this.scope.plan.name, name);
  }
}
