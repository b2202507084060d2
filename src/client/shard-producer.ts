import { setTimeout as sleep } from 'node:timers/promises';
import { Signal } from '../base/async/signal.js';
import { decode } from '../base/encoding/codec.js';
import { DEAD_LETTERS } from '../dispatcher/dead-letter.js';
import { Outbox, type Reply } from '../dispatcher/outbox.js';
import { DISCARD_DAMAGE } from '../engine/damaged-keys.js';
import { Fenced, type Link } from '../storage/redis/link.js';
import type { ScriptReply } from '../storage/redis/protocol.js';
import { isSameProcess } from '../storage/redis/server-info.js';
import { bySequence, type Pending } from './pending-request.js';
import { stoppedError } from './savepoints.js';
import type { ShardView } from './shard-view.js';

const MAX_BATCH_BYTES = 1024 * 1024;
const MESSAGE_BYTES = 64;
const FULL_RETRY_MS = 25;
const WATCH_MS = 50;
const REPLY_BLOCK_MS = 2000;

type Answer = ScriptReply<'send'> | 'changed';

/**
 * Carries a client's messages to one shard and its replies back. One numbered batch is in flight at a time, which
 * keeps the order and makes a resend harmless; whatever is sent meanwhile forms the next batch.
 */
export class ShardProducer {
  readonly pending = new Map<number, Pending>();
  /** Raised whenever a batch has been dealt with. */
  readonly progressed: Signal;
  private queue: Pending[] = [];
  private readonly queued: Signal;
  private readonly replyLink: Link;
  private failure: unknown;
  private serial = 0;
  private checkedStateId = '';
  private lastReply: string | undefined;
  private listening = false;
  private watching = false;

  constructor(
    private readonly id: string,
    private readonly view: ShardView,
  ) {
    this.replyLink = view.job.linkTo(view.shard);
    this.queued = new Signal(view.signal);
    this.progressed = new Signal(view.signal);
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

  private rejectAll(error: unknown): void {
    for (const request of this.pending.values()) request.reject(error);
  }

  /** A loop only ends on a fault that waiting cannot cure, and then every request must hear of it. */
  private inBackground(loop: Promise<unknown>): void {
    loop.catch((error: unknown) => {
      // The client has then dealt with the requests itself.
      if (this.view.signal.aborted) return;
      this.failure ??= error;
      this.rejectAll(error);
    });
  }

  private async sendBatches(): Promise<never> {
    await this.view.awaitRunning();
    for (;;) {
      await this.queued.until(() => this.queue.length > 0);
      if (this.view.shard > 0 && this.view.job.isStale) await this.view.job.awaitRunning();
      this.view.signal.throwIfAborted();
      const maxBytes = Math.min(MAX_BATCH_BYTES, this.view.job.definition.maxBacklogBytes / 2);
      let taken = 0;
      for (let bytes = 0; taken < this.queue.length && bytes < maxBytes; taken++)
        bytes += MESSAGE_BYTES + this.queue[taken]!.bytes;
      await this.send(this.queue.splice(0, taken).filter(({ stage }) => stage === 'queued'));
      this.progressed.raise();
    }
  }

  /** A batch keeps its number for as long as an earlier try at it may have got through. */
  private async send(requests: Pending[]): Promise<void> {
    const { view } = this;
    const serial = ++this.serial;
    let { unanswered } = view.link;
    for (let batch = requests; ; batch = batch.filter(({ stage }) => stage === 'sending')) {
      if (batch.length === 0) return;
      batch = [...this.takeLostBefore(batch.at(-1)!), ...batch].sort(bySequence);
      const { history, stateId } = view;
      const answer = await this.transmit(serial, batch);
      view.signal.throwIfAborted();
      const waiting = batch.filter(({ stage }) => stage === 'sending');
      if (answer === 'taken' || answer === 'repeated') {
        // The try that got through may have lacked those that joined the batch later.
        if (answer === 'repeated')
          this.requeue(waiting.filter((request) => request.isRepeatable && !requests.includes(request)));
        for (const request of waiting) if (request.stage === 'sending') request.sent(stateId);
        return;
      }
      const inDoubt = view.link.unanswered > unanswered;
      if (answer === 'full' && !inDoubt) for (const request of waiting) request.foundFull();
      // The savepoint may hold one that was sent before, which therefore waits for the job to run again.
      if (answer === 'stopped' && !inDoubt)
        for (const request of waiting) if (request.sentTo === undefined) request.reject(stoppedError(view.job.name));
      if (!inDoubt) this.requeue(waiting.filter(({ stage }) => stage === 'sending'));
      if (answer !== 'changed') await sleep(FULL_RETRY_MS, undefined, { signal: view.signal });
      else await view.awaitRunning();
      if (view.history === history) continue;
      // The restored checkpoint may hold the earlier try, and nothing can tell.
      for (const request of inDoubt ? waiting : []) {
        if (request.isRepeatable) request.sentTo ??= stateId;
        else request.giveUpInDoubt();
      }
      unanswered = view.link.unanswered;
    }
  }

  private async transmit(serial: number, batch: Pending[]): Promise<Answer> {
    const { link, history, server } = this.view;
    const { definition } = this.view.job;
    const outbox = new Outbox(definition.keyGroups);
    for (const request of batch) {
      request.sending(history);
      outbox.post(request.message);
    }
    const args = {
      client: this.id,
      serial,
      history,
      maxBacklogBytes: definition.maxBacklogBytes,
      frames: outbox.drain().frames,
      lastReplyRead: this.lastReply,
    };
    const script = batch.every(({ message }) => [DEAD_LETTERS, DISCARD_DAMAGE].includes(message.route.operator))
      ? 'send-orders'
      : 'send';
    try {
      return await link.run(script, args, server);
    } catch (error) {
      if (error instanceof Fenced) return 'changed';
      throw error;
    }
  }

  /** What Redis may have lost and is safe to send again, as far as it was first sent before `request`. */
  private takeLostBefore(request: Pending): Pending[] {
    const { stateId } = this.view;
    if (stateId !== this.checkedStateId)
      this.requeue([...this.pending.values()].filter((sent) => sent.isLostIn(stateId)));
    this.checkedStateId = stateId;
    const later = this.queue.findIndex((queued) => bySequence(queued, request) > 0);
    return this.queue.splice(0, later < 0 ? this.queue.length : later).filter(({ stage }) => stage === 'queued');
  }

  private requeue(requests: Pending[]): void {
    if (requests.length === 0) return;
    for (const request of requests) request.reset();
    this.queue = [...requests, ...this.queue].sort(bySequence);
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
          this.pending.get(sequence)?.answered(outcome, String(fields[3]), server);
        }
      }
    }
  }

  /** Sees durable requests into a checkpoint, and sends again what is safe to repeat if Redis may have lost it. */
  private async watch(): Promise<void> {
    this.watching = true;
    const { view } = this;
    const watched = (): Pending[] => [...this.pending.values()].filter(({ isRepeatable }) => isRepeatable);
    do {
      await sleep(WATCH_MS, undefined, { signal: view.signal });
      const sent = watched().filter(({ stage }) => stage === 'sent');
      if (sent.length === 0) continue;
      await view.awaitRunning();
      const isUnsure = (request: Pending): boolean =>
        request.stage === 'sent' && request.outcome !== undefined && !isSameProcess(request.answeredOn, view.server);
      this.requeue(sent.filter((request) => request.isLostIn(view.stateId) || isUnsure(request)));
      for (const request of sent)
        if (request.stage === 'sent' && view.completed > (request.epoch ?? Infinity)) request.resolve();
      await this.askForCheckpoint(
        sent.filter(({ durable, isAnswered, epoch }) => durable && isAnswered && epoch === undefined),
      );
    } while (watched().length > 0);
    this.watching = false;
  }

  private async askForCheckpoint(requests: Pending[]): Promise<void> {
    if (requests.length === 0) return;
    try {
      const { epoch, history } = await this.view.link.run('want-checkpoint', { isPromised: true });
      const stateId = this.view.stateIdOf(history);
      for (const request of requests) if (request.sentTo === stateId) request.epoch = epoch;
    } catch (error) {
      if (!(error instanceof Fenced)) throw error;
    }
  }
}
