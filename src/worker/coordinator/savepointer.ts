import { setTimeout as sleep } from 'node:timers/promises';
import { childOf, MAX_TIMEOUT_MS, within } from '../../base/async/signal.js';
import { messageOf } from '../../base/describe.js';
import { InvariantError } from '../../base/invariants.js';
import { SavepointFolder } from '../../checkpoint/savepoints/folder.js';
import { parseField, type SavepointFailure, type SavepointRequest } from '../../checkpoint/savepoints/request.js';
import type { Savepoint } from '../../checkpoint/savepoints/savepoint.js';
import { Fenced, isRefusal } from '../../storage/redis/link.js';
import type { JobRecord } from '../../storage/redis/record.js';
import type { SessionScope } from '../scope/scope.js';
import { Halt } from './halt.js';
import { CodedFailure, SavepointAttempt, type SavepointAttemptSetup } from './savepoint-attempt.js';
import { SavepointList } from './savepoint-list.js';
import type { Survey } from './survey.js';

const RETRY_MS = 1000;

export interface SavepointerSetup extends SavepointAttemptSetup {
  /** Aborted when the coordinator's term ends. */
  readonly signal: AbortSignal;
  /** Runs work whose failure ends the term. */
  supervise(work: Promise<unknown>): void;
}

/**
 * The coordinator's side of savepoints. A request stays in the job record until it has succeeded or failed, so the next
 * coordinator can resume it.
 */
export class Savepointer {
  readonly halt: Halt;
  private request: SavepointRequest | undefined;
  /** The id of the last request served, which an older survey may still show. Undefined before the first survey. */
  private lastId: string | undefined;
  private attempt: SavepointAttempt | undefined;
  private readonly list: SavepointList;

  constructor(
    private readonly scope: SessionScope,
    private readonly setup: SavepointerSetup,
  ) {
    this.halt = new Halt(scope, setup);
    this.list = new SavepointList(scope, setup);
  }

  /** Whether a request is being served. Meanwhile no checkpoint may be deleted, and the job may not finish. */
  get isBusy(): boolean {
    return this.request !== undefined;
  }

  /** A checkpoint with a higher number than this is wanted at once. */
  get needsCheckpointAfter(): number {
    return this.attempt?.needsCheckpointAfter ?? -1;
  }

  /** Starts to serve a new request, if the survey shows one. Call it before anything is decided from the survey. */
  onSurvey({ record, records }: Survey): void {
    if (this.request) return;
    if (this.lastId === undefined) {
      this.lastId = '';
      this.halt.stage = record.halt;
      // The previous coordinator may have written the stage to only some shards.
      if (records.some(({ halt }) => halt !== record.halt)) this.setup.supervise(this.halt.set(record.halt));
      this.setup.supervise(this.list.refresh());
    }
    // A final stop is also noted in the checkpoint store, so that it goes on even if Redis has lost the request.
    const [inRedis, inStore] = [parseField<SavepointRequest>(record.savepoint), this.scope.notes.stop];
    const request = inRedis?.isFinal ? inRedis : (inStore ?? inRedis);
    if (this.halt.stage === 'stopped' || !request || request.id === this.lastId) return;
    this.request = request;
    this.lastId = request.id;
    this.setup.supervise(this.serve(request));
  }

  /** Tries an ordinary request once, within its deadline. A final stop is tried until it succeeds. */
  private async serve(request: SavepointRequest): Promise<void> {
    const { log, plan, clock } = this.scope;
    for (; ; await sleep(RETRY_MS, undefined, { signal: this.setup.signal })) {
      const ending = childOf(this.setup.signal);
      const attempt = new SavepointAttempt(this.scope, this.setup, this.halt, request, ending.signal);
      this.attempt = attempt;
      const expire = (): void => {
        if (!request.isFinal)
          ending.abort(new CodedFailure('timeout', `its time ran out while it was ${attempt.activity}`));
      };
      const timer = setTimeout(expire, Math.min(Math.max(request.deadline - clock.now(), 0), MAX_TIMEOUT_MS));
      try {
        return await this.complete(request, await attempt.run());
      } catch (error) {
        if (error instanceof InvariantError) throw error;
        this.setup.signal.throwIfAborted();
        if (error instanceof Fenced || isRefusal(error, 'DEPOSED')) throw error;
        const reason = messageOf(error).replace(/\.$/, '');
        const failure = `The savepoint '${request.name}' of the job '${plan.name}' failed: ${reason}.`;
        if (!request.isFinal) return await this.giveUp(request, failure, error);
        log.warn(`${failure} The stop can no longer be called off, so it is tried again.`);
      } finally {
        clearTimeout(timer);
        ending.abort();
      }
    }
  }

  private async complete(request: SavepointRequest, savepoint: Savepoint): Promise<void> {
    const { log, plan } = this.scope;
    const { id, location } = savepoint;
    const fields: Partial<JobRecord> = { savepoint: '', publishing: 0, savepoints: await this.list.with(savepoint) };
    if (request.stop) {
      await this.halt.makeFinal(request, { id, location });
      fields.stoppedWith = JSON.stringify({ id, location });
      this.halt.stage = 'stopped';
    }
    await this.setup.writer.write({ fields, everywhere: { halt: this.halt.stage } });
    this.request = undefined;
    if (request.stop) return;
    log.info(`Job ${plan.name} has taken the savepoint ${location}.`);
    this.setup.supervise(this.list.refresh());
  }

  private async giveUp(request: SavepointRequest, message: string, cause: unknown): Promise<void> {
    const code = cause instanceof CodedFailure ? cause.code : 'savepoint-failed';
    const failure: SavepointFailure = { id: request.id, code, message: `${message} The job goes on.`.toWellFormed() };
    this.scope.log.warn(failure.message);
    this.halt.stage = '';
    this.attempt = undefined;
    const fields = { savepoint: '', publishing: 0, savepointFailure: JSON.stringify(failure) };
    await this.setup.writer.write({ fields, everywhere: { halt: '' } });
    // Delete the partial copy only now: the write above proves that no other coordinator has completed it, or will.
    const folder = SavepointFolder.of(this.setup.archive.store, this.scope.plan.name, request.name);
    await within(RETRY_MS, folder.discard(request.id));
    this.request = undefined;
  }
}
