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

export interface AttemptSetup {
  readonly archive: Archive;
  readonly checkpointer: Checkpointer;
  readonly director: DecisionWriter;
  /** A survey that was taken after this call. */
  nextSurvey(): Promise<Survey>;
}

/** A failure that has a code of its own for the client. */
export class Refusal extends Error {
  constructor(
    readonly code: SavepointFailure['code'],
    message: string,
  ) {
    super(message);
  }
}

/** One try at a savepoint. It goes on from wherever an earlier try, or an earlier coordinator, has left the halt. */
export class SavepointAttempt {
  /** What a timeout would cut short. */
  step = 'looking at the store';
  /** The last checkpoint that was begun too early to serve it. */
  wantsAbove = -1;

  constructor(
    private readonly scope: SessionScope,
    private readonly setup: AttemptSetup,
    private readonly halt: Halt,
    private readonly request: SavepointRequest,
    private readonly signal: AbortSignal,
  ) {}

  async run(): Promise<Savepoint> {
    const { request, signal } = this;
    const { archive, director } = this.setup;
    const { plan } = this.scope;
    const folder = SavepointFolder.of(archive.store, plan.name, request.name);
    const found = await unlessAborted(folder.find(), signal);
    if (found?.id === request.id) return folder.describe(found);
    if (found) {
      if (request.isFinal) request.name = `${request.name.slice(0, 80)}-${request.id}`;
      throw new Refusal('savepoint-exists', `there is one of that name at ${folder.location} already`);
    }

    if (request.stop) await this.stopJob();
    let checkpoint = await this.checkpoint();
    await this.awaitPublished(checkpoint);
    // Records that a sink has rejected since are dead letters now, and nothing else has changed.
    if (request.stop && plan.sinks.size > 0) checkpoint = await this.checkpoint();

    this.step = 'being copied';
    const image = imageOfCheckpoint(archive, checkpoint);
    const manifest = await unlessAborted(folder.fill(image, this.provenanceOf(checkpoint), signal), signal);
    // Either is refused if another coordinator has taken over. No savepoint may say that a job which goes on has stopped.
    if (request.stop) await this.halt.makeFinal(Object.assign(request, { isFrozen: true }));
    else await director.direct({ fields: { publishing: 0 } });
    await unlessAborted(folder.complete(manifest), signal);
    return folder.describe(manifest);
  }

  /** Ends with the engines told to stand still. Each has done so by the time that it is ready for a checkpoint. */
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
      // This shows that the store works, and that every worker knows of the pause.
      await this.checkpoint();
      await this.until('waiting for the sources to pause', isPaused);
      await halt.makeFinal(request);
      await halt.set('draining');
    }
    if (halt.stage === 'draining') {
      const drainEnd = Math.max(request.deadline, clock.now() + BACKLOG_GRACE_MS);
      await this.until('draining', () => halt.isDrained || clock.now() > drainEnd);
      request.isDrained = halt.isDrained;
      await this.setup.director.direct({ fields: { savepoint: JSON.stringify(request) } });
    }
    await halt.set('frozen');
  }

  /** A checkpoint that was begun after this call. */
  private async checkpoint(): Promise<Manifest> {
    const { checkpointer } = this.setup;
    const above = (await this.nextSurvey()).record.checkpoint;
    this.wantsAbove = above;
    await this.until('waiting for a checkpoint', () => (checkpointer.newest?.id ?? 0) > above);
    return checkpointer.newest!;
  }

  private async awaitPublished({ id, logs }: Manifest): Promise<void> {
    await this.setup.director.direct({ fields: { publishing: id } });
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

  private async until(step: string, isMet: (survey: Survey) => unknown): Promise<void> {
    this.step = step;
    while (!isMet(await this.nextSurvey()));
  }

  private nextSurvey(): Promise<Survey> {
    return unlessAborted(this.setup.nextSurvey(), this.signal);
  }
}
