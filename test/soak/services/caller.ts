import { setTimeout as sleep } from 'node:timers/promises';
import { isDeepStrictEqual } from 'node:util';
import { type Client, connect } from 'keyloom';
import { until } from '../../support/until.js';
import { JOB } from '../workload.js';
import type { Dealings, ServiceState } from './checker.js';
import { payment, SERVICE_ACTORS } from './job.js';
import { type Guest, INBOX, MAX_WAITING_BYTES, PAYERS, SERVICES, type SentTask, type Task } from './workload.js';

/** Such a request must get through, however long the faults last. */
const DURABLE = { durable: true, timeout: '1h' } as const;
/** Three such messages fill the inbox. */
const PADDING = 'x'.repeat(MAX_WAITING_BYTES / 2);
const PROBE_TIMEOUT_MS = 250;
/** How long a key is left to run between two pauses, and a guest before its erasure. */
const REST_MS = 500;
const WATCHER_WAIT_MS = 30_000;

/** A client that pauses, fills, erases and watches keys over and over, and notes what it is told. */
export class ServiceCaller {
  private readonly cycles: Promise<unknown>;
  private readonly watching = new AbortController();
  private isStopping = false;

  static async start(redis: string, dealings: Dealings, fail: (reason: string) => void): Promise<ServiceCaller> {
    return new ServiceCaller(await connect(JOB, { redis }), dealings, fail);
  }

  private constructor(
    private readonly client: Client,
    private readonly dealings: Dealings,
    fail: (reason: string) => void,
  ) {
    const report = (what: string) => (error: Error) => {
      if (!this.watching.signal.aborted) fail(`${what} failed: ${error.message}`);
    };
    this.cycles = Promise.all([
      this.repeat((cycle) => this.pausePayer(cycle)).catch(report('pausing a key')),
      this.repeat(() => this.fillInbox()).catch(report('filling a key')),
      this.repeat(() => this.eraseGuest('running')).catch(report('erasing a key')),
      this.repeat(() => this.eraseGuest('paused')).catch(report('erasing a paused key')),
    ]);
    for (const key of PAYERS) this.watch(key).catch(report('watching a key'));
  }

  /** Cuts the cycles short, and resolves once no key is left paused and no guest unerased. */
  async settle(): Promise<void> {
    this.isStopping = true;
    await this.cycles;
  }

  /** Also gives the watchers time to reach that state. */
  async state(): Promise<ServiceState> {
    const { client, dealings } = this;
    const keys: ServiceState['keys'] = [];
    for (const actor of SERVICES)
      for await (const { key, state } of client.scan(SERVICE_ACTORS[actor])) keys.push({ actor, key, ...state });
    const reports = await Promise.all(dealings.guests.map(({ key }) => client.inspect('payment', key)));
    const watched = keys.filter(({ key }) => dealings.watched.has(key));
    const haveArrived = (): boolean =>
      watched.every(({ key, lines, troubles }) =>
        isDeepStrictEqual(dealings.watched.get(key)!.at(-1), { lines, troubles }),
      );
    await until(haveArrived, 'the watchers', WATCHER_WAIT_MS).catch(() => {});
    return { keys, remains: reports.filter(({ found }) => found) };
  }

  async close(): Promise<void> {
    this.isStopping = true;
    this.watching.abort();
    await this.client.close();
  }

  private async repeat(step: (cycle: number) => Promise<void>): Promise<void> {
    for (let cycle = 0; !this.isStopping; cycle++) await step(cycle);
  }

  /** The key also gets the source's failing messages, so a pause may meet a retry, a hanging try or a due `onFailure`. */
  private async pausePayer(cycle: number): Promise<void> {
    const payer = { actor: 'payment', key: PAYERS[cycle % PAYERS.length]! } as const;
    await this.whilePaused(payer, () => this.send({ ...payer, trouble: 'throws' }));
  }

  /** Sends until a message times out as `key-full`. Those that are then held back in the client must follow in order. */
  private async fillInbox(): Promise<void> {
    const inbox = { actor: 'inbox', key: INBOX, padding: PADDING } as const;
    const sending: Promise<void>[] = [];
    const sendThree = (): void => {
      for (let left = 3; left > 0; left--) sending.push(this.send(inbox));
      // Their failures are thrown below.
      for (const each of sending) each.catch(() => {});
    };
    await this.whilePaused(inbox, async () => {
      sendThree();
      while (!this.isStopping && !(await this.isRefused(inbox))) await sleep(PROBE_TIMEOUT_MS);
      sendThree();
      if (!this.isStopping) await sleep(REST_MS);
    });
    await Promise.all([...sending, this.isStopping || sleep(REST_MS)]);
  }

  /** A guest that is paused first has a waiting message and an overdue timer as well. */
  private async eraseGuest(manner: 'running' | 'paused'): Promise<void> {
    const guest: Guest = { key: `guest-${this.dealings.guests.length}` };
    const to = { actor: 'payment', key: guest.key } as const;
    this.dealings.guests.push(guest);
    const enrolment = this.note({ ...to, lingers: true });
    await this.client.call(payment, guest.key, DURABLE).perform(enrolment.task);
    enrolment.outcome = 'durable';
    if (manner === 'paused' && !this.isStopping) {
      await this.client.pause(payment, guest.key, DURABLE);
      await this.client.send(payment, guest.key, DURABLE).note('message that waited for an erased key');
    } else if (!this.isStopping) {
      await sleep(REST_MS);
    }
    await this.client.erase(guest.key, DURABLE);
    guest.erasedAt = Date.now();
  }

  private async watch(key: string): Promise<void> {
    const states: unknown[] = [];
    this.dealings.watched.set(key, states);
    for await (const state of this.client.watch(payment, key, { signal: this.watching.signal })) states.push(state);
  }

  private async whilePaused({ actor, key }: Pick<Task, 'actor' | 'key'>, work: () => Promise<void>): Promise<void> {
    await this.client.pause(actor, key, DURABLE);
    const pause = { actor, key, from: Date.now(), to: Infinity };
    this.dealings.pauses.push(pause);
    if (!this.isStopping) await work();
    pause.to = Date.now();
    await this.client.resume(actor, key, DURABLE);
  }

  private async send(content: Omit<Task, 'sender' | 'serial'>): Promise<void> {
    const sent = this.note(content);
    await this.client.send(SERVICE_ACTORS[content.actor], content.key, DURABLE).perform(sent.task);
    sent.outcome = 'durable';
  }

  private async isRefused(content: Omit<Task, 'sender' | 'serial'>): Promise<boolean> {
    const sent = this.note(content);
    try {
      await this.client
        .send(SERVICE_ACTORS[content.actor], content.key, { timeout: PROBE_TIMEOUT_MS })
        .perform(sent.task);
    } catch (error) {
      const { name, code } = error as Error & { code?: string };
      if (code === 'key-full') sent.outcome = 'refused';
      else if (name !== 'TimeoutError' && code !== 'unavailable') throw error;
    }
    return sent.outcome === 'refused';
  }

  private note(content: Omit<Task, 'sender' | 'serial'>): SentTask {
    const { sent } = this.dealings;
    sent.push({ task: { ...content, sender: 'client', serial: sent.length }, outcome: 'open' });
    return sent.at(-1)!;
  }
}
