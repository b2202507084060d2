import { setTimeout as sleep } from 'node:timers/promises';
import { Outbox, type Reply } from '../dispatcher/outbox.js';
import { decode } from '../encoding/codec.js';
import { Fenced, type Link } from '../redis/link.js';
import { Signal } from '../signal.js';
import type { JobView } from './job-view.js';
import type { Pending } from './pending.js';

const MAX_BATCH_BYTES = 1024 * 1024;
const FULL_RETRY_MS = 25;
const WATCH_MS = 50;
const REPLY_BLOCK_MS = 2000;

/**
 * Carries a client's messages to the mailboxes and its replies back. One numbered batch is in flight at a time, which
 * keeps the order and makes a resend harmless; whatever is sent meanwhile forms the next batch.
 */
export class Courier {
  readonly pending = new Map<number, Pending>();
  /** Raised whenever a batch has been dealt with. */
  readonly progressed: Signal;
  private queue: Pending[] = [];
  private readonly queued: Signal;
  private failure: unknown;
  private serial = 0;
  private lastReply: string | undefined;
  private listening = false;
  private watching = false;

  constructor(
    private readonly id: string,
    private readonly job: JobView,
    private readonly replyLink: Link,
  ) {
    this.queued = new Signal(job.signal);
    this.progressed = new Signal(job.signal);
    this.inBackground(this.sendBatches());
  }

  get hasUnsent(): boolean {
    return [...this.pending.values()].some(({ stage }) => stage === 'queued' || stage === 'sending');
  }

  add(request: Pending): void {
    if (this.failure) {
      request.reject(this.failure);
      return;
    }
    this.pending.set(request.message.sequence, request);
    this.queue.push(request);
    this.queued.raise();
    if (request.wantsReply && !this.listening) this.inBackground(this.readReplies());
    if (request.isRepeatable && (request.wantsReply || request.durable) && !this.watching)
      this.inBackground(this.watch());
  }

  rejectAll(error: unknown): void {
    for (const request of this.pending.values()) request.reject(error);
  }

  /** A loop only ends on a fault that waiting cannot cure, and then every request must hear of it. */
  private inBackground(loop: Promise<unknown>): void {
    loop.catch((error: unknown) => {
      this.failure ??= error;
      this.rejectAll(error);
    });
  }

  private async sendBatches(): Promise<never> {
    for (;;) {
      await this.queued.until(() => this.queue.length > 0);
      const maxBytes = Math.min(MAX_BATCH_BYTES, this.job.definition.maxBacklogBytes / 2);
      const outbox = new Outbox(this.job.definition.keyGroups);
      const batch: Pending[] = [];
      let taken = 0;
      for (; taken < this.queue.length && outbox.bytes < maxBytes; taken++) {
        const request = this.queue[taken]!;
        if (request.stage !== 'queued') continue;
        outbox.post(request.message, request.bytes);
        request.stage = 'sending';
        batch.push(request);
      }
      this.queue = this.queue.slice(taken);
      if (batch.length > 0) await this.send(batch, outbox);
      this.progressed.raise();
    }
  }

  private async send(batch: Pending[], outbox: Outbox): Promise<void> {
    const { job } = this;
    const { link, history } = job;
    const args = [
      this.id,
      ++this.serial,
      history,
      job.definition.maxBacklogBytes,
      outbox.drain().frames,
      this.lastReply ?? false,
    ];
    const unanswered = link.unanswered;
    const live = (): Pending[] => batch.filter(({ stage }) => stage === 'sending');
    try {
      if (!(await link.run<boolean>('send', args))) {
        this.requeue(live());
        return await sleep(FULL_RETRY_MS, undefined, { signal: job.signal });
      }
    } catch (error) {
      if (!(error instanceof Fenced)) throw error;
      // If an earlier try may have got through, the restored checkpoint may hold it, and nothing can tell.
      if (link.unanswered > unanswered) {
        for (const request of live().filter(({ isRepeatable }) => !isRepeatable)) {
          request.reject(
            new Error(
              `${request.subject} may or may not have arrived, because Redis lost data meanwhile. Use an idempotencyKey to make such a request safe to repeat.`,
            ),
          );
        }
      }
      this.requeue(live());
      await job.awaitRunning();
      return;
    }
    for (const request of live()) {
      request.stage = 'sent';
      request.sentTo = job.stateIdOf(history);
      if (request.isAnswered && !request.durable) request.resolve();
    }
  }

  private requeue(requests: Pending[]): void {
    for (const request of requests) Object.assign(request, { stage: 'queued', outcome: undefined, epoch: undefined });
    this.queue = [...requests, ...this.queue];
    this.queued.raise();
  }

  private async readReplies(): Promise<never> {
    this.listening = true;
    const key = this.replyLink.keys.replies(this.id);
    let server: string | undefined;
    for (;;) {
      const streams = (await this.replyLink.call((redis) => {
        // Another server numbers its entries by its own clock.
        if (this.replyLink.server !== server) this.lastReply = undefined;
        server = this.replyLink.server;
        return redis.callBuffer('XREAD', 'BLOCK', REPLY_BLOCK_MS, 'STREAMS', key, this.lastReply ?? '0');
      })) as [Buffer, [Buffer, Buffer[]][]][] | null;
      for (const [id, fields] of streams?.[0]?.[1] ?? []) {
        this.lastReply = id.toString();
        for (const [sequence, outcome] of decode<Reply[]>(fields[1]!)) {
          const request = this.pending.get(sequence);
          if (!request || request.stage === 'queued') continue;
          request.outcome = outcome;
          request.answeredOn = server;
          if (!request.durable) request.resolve();
        }
      }
    }
  }

  /** Sees durable requests into a checkpoint, and sends again what is safe to repeat if Redis may have lost it. */
  private async watch(): Promise<void> {
    this.watching = true;
    const { job } = this;
    const watched = (): Pending[] => [...this.pending.values()].filter(({ isRepeatable }) => isRepeatable);
    do {
      await sleep(WATCH_MS, undefined, { signal: job.signal });
      const sent = watched().filter(({ stage }) => stage === 'sent');
      if (sent.length === 0) continue;
      await job.awaitRunning();
      const isSafe = (request: Pending): boolean =>
        request.sentTo === job.stateId && (request.outcome === undefined || request.answeredOn === job.link.server);
      this.requeue(sent.filter((request) => request.stage === 'sent' && !isSafe(request)));
      for (const request of sent)
        if (request.stage === 'sent' && job.completed > (request.epoch ?? Infinity)) request.resolve();
      await this.askForCheckpoint(
        sent.filter(({ durable, isAnswered, epoch }) => durable && isAnswered && epoch === undefined),
      );
    } while (watched().length > 0);
    this.watching = false;
  }

  private async askForCheckpoint(requests: Pending[]): Promise<void> {
    if (requests.length === 0) return;
    try {
      const [epoch, history] = await this.job.link.run<[number, Buffer]>('want-checkpoint', []);
      const stateId = this.job.stateIdOf(history.toString());
      for (const request of requests) if (request.sentTo === stateId) request.epoch = epoch;
    } catch (error) {
      if (!(error instanceof Fenced)) throw error;
    }
  }
}
