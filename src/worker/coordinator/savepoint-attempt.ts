import { unlessAborted } from '../../base/async/signal.js';
import type { Archive } from '../../checkpoint/archive.js';
import type { Checkpointer } from '../../checkpoint/checkpointer.js';
import type { Manifest } from '../../checkpoint/manifest.js';
import { imageOfCheckpoint } from '../../checkpoint/savepoints/checkpoint-image.js';
import { type Provenance, SavepointFolder } from '../../checkpoint/savepoints/folder.js';
import type { SavepointFailure, SavepointRequest } from '../../checkpoint/savepoints/request.js';
import type { Savepoint } from '../../checkpoint/savepoints/savepoint.js';
import { parseTask } from '../../dispatcher/tasks.js';
import type { SessionScope } from '../scope/scope.js';
import type { DecisionWriter } from './decision-writer.js';
import type { Halt } from './halt.js';
import type { Survey } from './survey.js';

/** How long a stop lets the backlog shrink. What is left of it goes into the savepoint. */
const BACKLOG_GRACE_MS = 2000;

export interface SavepointAttemptSetup {
  readonly archive: Archive;
  readonly checkpointer: Checkpointer;
  readonly writer: DecisionWriter;
  /** Resolves with a survey that was started after this call. */
  nextSurvey(): Promise<Survey>;
}

/** A failure that the client is told with a specific code, not the general `savepoint-failed`. */
export class CodedFailure extends Error {
  constructor(
    readonly code: SavepointFailure['code'],
    message: string,
  ) {
    super(message);
  }
}

/** One try at a savepoint. A stop resumes at the stage that an earlier try or an earlier coordinator has reached. */
export class SavepointAttempt {
  /** What the attempt is doing, for the message of a timeout. */
  activity = 'looking at the store';
  /** The attempt needs a complete checkpoint with a higher number than this. Earlier ones were begun too soon. */
  needsCheckpointAfter = -1;

  constructor(
    private readonly scope: SessionScope,
    private readonly setup: SavepointAttemptSetup,
    private readonly halt: Halt,
    private readonly request: SavepointRequest,
    private readonly signal: AbortSignal,
  ) {}

  async run(): Promise<Savepoint> {
    const { request, signal } = this;
    const { archive, writer } = this.setup;
    const { plan } = this.scope;
    const folder = SavepointFolder.of(archive.store, plan.name, request.name);
    const found = await unlessAborted(folder.find(), signal);
    // An earlier try may have completed this savepoint.
    if (found?.id === request.id) return folder.describe(found);
    if (found) {
      // A final stop cannot be called off, so its next try uses another name.
      if (request.isFinal) request.name = `${request.name.slice(0, 80)}-${request.id}`;
      throw new CodedFailure('savepoint-exists', `there is one of that name at ${folder.location} already`);
    }

    if (request.stop) await this.stopJob();
    let checkpoint = await this.checkpoint();
    await this.awaitPublished(checkpoint);
    // Checkpoint again, to include the dead letters of records that a sink has rejected since. Nothing else has
    // changed.
    if (request.stop && plan.sinks.size > 0) checkpoint = await this.checkpoint();

    this.activity = 'being copied';
    const image = imageOfCheckpoint(archive, checkpoint);
    const manifest = await unlessAborted(folder.fill(image, this.provenanceOf(checkpoint), signal), signal);
    // Redis refuses either write if another coordinator has taken over. So the manifest, which is written next, never
    // says that the job has stopped while a successor lets it run on.
    if (request.stop) await this.halt.makeFinal(Object.assign(request, { isFrozen: true }));
    else await writer.write({ fields: { publishing: 0 } });
    await unlessAborted(folder.complete(manifest), signal);
    return folder.describe(manifest);
  }

  /**
   * Pauses the sources, drains if asked to, and tells the engines to freeze. A worker reports ready for the next
   * checkpoint only once its engine has frozen.
   */
  private async stopJob(): Promise<void> {
    const { halt, request } = this;
    const { clock } = this.scope;
    const isPaused = ({ owners }: Survey): boolean =>
      [...owners.keys()].every((task) => parseTask(task).kind !== 'split');
    if (halt.stage === '' || halt.stage === 'pausing') {
      await halt.set('pausing');
      await this.until('waiting for the sources to pause', isPaused);
      const graceEnd = Math.min(clock.now() + BACKLOG_GRACE_MS, (clock.now() + request.deadline) / 2);
      await this.until('waiting for the backlog', ({ delivered }) => delivered?.drained || clock.now() > graceEnd);
    }
    if (request.drain && halt.stage === 'pausing') {
      // A drain cannot be undone. A checkpoint first proves that the store works, and that every worker knows
      // of the pause.
      await this.checkpoint();
      await this.until('waiting for the sources to pause', isPaused);
      await halt.makeFinal(request);
      await halt.set('draining');
    }
    if (halt.stage === 'draining') {
      const drainEnd = Math.max(request.deadline, clock.now() + BACKLOG_GRACE_MS);
      await this.until('draining', () => halt.isDrained || clock.now() > drainEnd);
      request.isDrained = halt.isDrained;
      await this.setup.writer.write({ fields: { savepoint: JSON.stringify(request) } });
    }
    await halt.set('frozen');
  }

  /** Asks for a checkpoint that begins after this call, and returns its manifest once it is complete. */
  private async checkpoint(): Promise<Manifest> {
    const { checkpointer } = this.setup;
    const above = (await this.nextSurvey()).record.checkpoint;
    this.needsCheckpointAfter = above;
    await this.until('waiting for a checkpoint', () => (checkpointer.newest?.id ?? 0) > above);
    return checkpointer.newest!;
  }

  /**
   * Has every sink closed once it holds this checkpoint's output, so that it holds none of it back, and waits for that.
   */
  private async awaitPublished({ id, logs }: Manifest): Promise<void> {
    await this.setup.writer.write({ fields: { publishing: id } });
    await this.until('waiting for the sinks to take their output', ({ outputs }) =>
      [...outputs].every(([task, { closedAt }]) => Math.max(closedAt, 0) >= (logs[task]?.[1] ?? 0)),
    );
  }

  private provenanceOf({ createdAt }: Manifest): Provenance {
    const { plan, instance, notes } = this.scope;
    const { id, name, stop, drain, isDrained } = this.request;
    return {
      id,
      name,
      job: plan.name,
      createdAt,
      stopped: stop,
      timeEnded: drain,
      drained: isDrained === true,
      instance,
      predecessors: stop ? [...notes.predecessors, instance] : notes.predecessors,
    };
  }

  private async until(activity: string, isMet: (survey: Survey) => unknown): Promise<void> {
    this.activity = activity;
    while (!isMet(await this.nextSurvey()));
  }

  private nextSurvey(): Promise<Survey> {
    return unlessAborted(this.setup.nextSurvey(), this.signal);
  }
}
