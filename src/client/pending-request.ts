import { deferred } from '../base/async/deferred.js';
import { MAX_TIMEOUT_MS } from '../base/async/signal.js';
import { show } from '../base/describe.js';
import { TerminalError, TimeoutError } from '../base/errors.js';
import { DEAD_LETTERS } from '../dispatcher/dead-letter.js';
import type { Message } from '../dispatcher/frame.js';
import type { Outcome } from '../dispatcher/outcome.js';

export const bySequence = (a: Pending, b: Pending): number => a.message.sequence - b.message.sequence;

export function jobFull(): TerminalError {
  const message = 'The job is full, so nothing was sent: try again once its backlog has drained.';
  return new TerminalError(message, { code: 'job-full' });
}

/** How a sender waits. */
interface Waiting {
  timeoutMs: number;
  signal: AbortSignal | undefined;
  refusesWhenFull: boolean;
  timeoutCauses: { of(message: Message): Promise<string> };
  onSettled(): void;
}

/** A request from the moment it is made until its promise settles. */
export class Pending {
  stage: 'queued' | 'sending' | 'sent' | 'settled' = 'queued';
  /** The state of the job that it was sent to. If that has been replaced since, it may be gone. */
  sentTo: string | undefined;
  outcome: Outcome | undefined;
  /** The server that gave the outcome. */
  answeredOn: string | undefined;
  /** For a durable request: any checkpoint with a higher number holds it. */
  epoch: number | undefined;
  /** The history of the job that it was last sent to. A reply from an earlier one tells of a run that was undone. */
  private history = '';
  private readonly result = deferred<Outcome | undefined>();
  private readonly timer: NodeJS.Timeout;
  private readonly onAbort = (): void => this.reject(this.waiting.signal?.reason);

  constructor(
    readonly message: Message,
    readonly bytes: number,
    readonly durable: boolean,
    private readonly waiting: Waiting,
  ) {
    this.timer = setTimeout(() => this.timeOut(), Math.min(waiting.timeoutMs, MAX_TIMEOUT_MS));
    waiting.signal?.addEventListener('abort', this.onAbort, { once: true });
  }

  get promise(): Promise<Outcome | undefined> {
    return this.result.promise;
  }

  get wantsReply(): boolean {
    return this.message.request?.replyTo !== undefined;
  }

  /** Whether sending it twice runs it once. */
  get isRepeatable(): boolean {
    return this.message.request?.idempotencyKey !== undefined;
  }

  /** Whether all that it still waits for is a checkpoint. */
  get isAnswered(): boolean {
    return this.stage === 'sent' && (!this.wantsReply || this.outcome !== undefined);
  }

  get subject(): string {
    const { route, key, value } = this.message;
    if (route.operator === DEAD_LETTERS) return `The order to ${route.input} the dead letter ${show(value)}`;
    return `The ${this.wantsReply ? 'call' : 'message'} to '${route.input}' of the actor '${route.operator}', key ${show(key)},`;
  }

  isLostIn(stateId: string): boolean {
    return this.isRepeatable && this.stage === 'sent' && this.sentTo !== stateId;
  }

  sending(history: string): void {
    if (history !== this.history) this.outcome = undefined;
    this.stage = 'sending';
    this.history = history;
  }

  answered(outcome: Outcome, history: string, server: string | undefined): void {
    if (this.stage === 'queued' || Number(history) < Number(this.history)) return;
    this.outcome = outcome;
    this.answeredOn = server;
    if (!this.durable) this.resolve();
  }

  sent(stateId: string): void {
    this.stage = 'sent';
    this.sentTo = stateId;
    if (this.isAnswered && !this.durable) this.resolve();
  }

  /** Makes it ready to be sent again. */
  reset(): void {
    this.stage = 'queued';
    this.outcome = undefined;
    this.epoch = undefined;
  }

  /** The job has certainly not taken this try. One that was sent before is not refused, since it may have run. */
  foundFull(): void {
    if (this.waiting.refusesWhenFull && this.sentTo === undefined) this.reject(jobFull());
  }

  giveUpInDoubt(): void {
    const advice = 'Use an idempotencyKey to make such a request safe to repeat.';
    const message = `${this.subject} may or may not have arrived, because Redis lost data meanwhile. ${advice}`;
    this.reject(Object.assign(new Error(message), { code: 'unavailable' }));
  }

  resolve(): void {
    this.result.resolve(this.outcome);
    this.settle();
  }

  reject(error: unknown): void {
    this.result.reject(error);
    this.settle();
  }

  private settle(): void {
    this.stage = 'settled';
    clearTimeout(this.timer);
    this.waiting.signal?.removeEventListener('abort', this.onAbort);
    this.waiting.onSettled();
  }

  private timeOut(): void {
    const reject = (state: string): void =>
      this.result.reject(new TimeoutError(`${this.subject} timed out after ${this.waiting.timeoutMs} ms: ${state}.`));
    if (this.stage === 'queued' && this.sentTo === undefined)
      reject('it was not sent, because the job is full, being restored or out of reach');
    else if (this.isAnswered) reject('it was accepted, but no checkpoint holds it yet');
    else void this.waiting.timeoutCauses.of(this.message).then((cause) => reject(`it may still run (${cause})`));
    this.settle();
  }
}
