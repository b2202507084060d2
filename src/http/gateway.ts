import type { ServerResponse } from 'node:http';
import { childOf, unlessAborted, within } from '../base/async/signal.js';
import type { Client } from '../client/client.js';
import { jobFull } from '../client/pending.js';
import type { WorkerState } from './bodies.js';
import { Problem } from './problem.js';
import type { Served } from './served-worker.js';

/** The timeout of a read from Redis. A read takes milliseconds, unless a shard is out of reach. */
export const READ_TIMEOUT_MS = 5000;

/** A request that is under way sits out a gap this long, which covers a worker joining again. */
const OUTAGE_PATIENCE_MS = 1000;
const WATCH_MS = 100;
/** The replies of a worker's last commit are still on their way when it has stopped. */
const CLOSING_PATIENCE_MS = 200;

type Work<T> = (client: Client, signal: AbortSignal) => Promise<T>;

const REASONS: Record<Exclude<WorkerState, 'running'>, string> = {
  starting: 'This worker is still starting, or restoring the job',
  recovering: 'Redis is out of reach, or the job is being restored',
  stopping: 'This worker is stopping',
};
const IN_DOUBT = 'The request may still take effect.';

/** The API's way to the job. A client waits out an outage, which a caller over HTTP must hear of instead. */
export class Gateway {
  private client: Client | undefined;
  private readonly closing = childOf(new AbortController().signal);
  /** Aborts the requests that are under way, once the job has been out of reach for a while. */
  private outage = childOf(this.closing.signal);
  private readonly underWay = new Set<Promise<unknown>>();
  private readonly watching: NodeJS.Timeout;

  constructor(private readonly served: Served) {
    let troubledLooks = 0;
    this.watching = setInterval(() => {
      troubledLooks = served.state() === 'recovering' ? troubledLooks + 1 : 0;
      if (troubledLooks * WATCH_MS < OUTAGE_PATIENCE_MS) return;
      this.outage.abort(new Problem('unavailable', `${REASONS.recovering}. ${IN_DOUBT}`));
      this.outage = childOf(this.closing.signal);
    }, WATCH_MS).unref();
  }

  /** For work that needs the job to be running. The signal also aborts when the caller has gone. */
  whileRunning<T>(outgoing: ServerResponse, work: Work<T>): Promise<T> {
    const state = this.served.state();
    // A worker that is handing over can still pass requests on to the others.
    if (state === 'starting' || state === 'recovering') throw new Problem('unavailable', `${REASONS[state]}.`);
    return this.until(this.outage.signal, outgoing, (signal) => work(this.connected(), signal));
  }

  /** For work that sends messages. The worker knows of a Redis that is out of memory, where a client would wait. */
  withRoom<T>(outgoing: ServerResponse, work: Work<T>): Promise<T> {
    return this.whileRunning(outgoing, (client, signal) => {
      if (this.served.isFull()) throw jobFull();
      return work(client, signal);
    });
  }

  /** For work that makes do without a running job. */
  whileOpen<T>(outgoing: ServerResponse, work: (signal: AbortSignal) => Promise<T>): Promise<T> {
    return this.until(this.closing.signal, outgoing, work);
  }

  connected(): Client {
    this.closing.signal.throwIfAborted();
    this.client ??= this.served.openClient();
    if (!this.client) throw new Problem('unavailable', `${REASONS.starting}.`);
    return this.client;
  }

  async close(): Promise<void> {
    clearInterval(this.watching);
    await within(CLOSING_PATIENCE_MS, Promise.allSettled(this.underWay));
    this.closing.abort(new Problem('unavailable', `${REASONS.stopping}. ${IN_DOUBT}`));
    await this.client?.close();
  }

  private async until<T>(
    end: AbortSignal,
    outgoing: ServerResponse,
    work: (signal: AbortSignal) => Promise<T>,
  ): Promise<T> {
    const request = childOf(end);
    const leave = (): void => request.abort(new Problem('unavailable', 'The caller has gone.'));
    if (outgoing.destroyed) leave();
    else outgoing.once('close', leave);
    const answer = (async () => {
      request.signal.throwIfAborted();
      return unlessAborted(work(request.signal), request.signal);
    })();
    this.underWay.add(answer);
    try {
      return await answer;
    } finally {
      this.underWay.delete(answer);
      outgoing.off('close', leave);
      request.abort(null);
    }
  }
}
