import type { ServerResponse } from 'node:http';
import { childOf, unlessAborted, within } from '../base/async/signal.js';
import type { Client } from '../client/client.js';
import { jobFull } from '../client/pending-request.js';
import type { WorkerState } from './bodies.js';
import { Problem } from './problem.js';
import type { ServedWorker } from './served-worker.js';

/** The timeout of a read from Redis. A read takes milliseconds, unless a shard is out of reach. */
export const READ_TIMEOUT_MS = 5000;

/** Requests in flight survive an outage this long, which is enough for a worker to join its job again. */
const OUTAGE_GRACE_MS = 1000;
const OUTAGE_CHECK_MS = 100;
/** How long `close` waits for requests in flight: the replies of the worker's last commit may still be arriving. */
const CLOSING_GRACE_MS = 200;

/** How many responses of server-sent events may be open. Each holds a connection. */
const MAX_STREAMS = 10_000;

type Work<T> = (client: Client, signal: AbortSignal) => Promise<T>;

const REASONS: Record<Exclude<WorkerState, 'running'>, string> = {
  starting: 'This worker is still starting, or restoring the job',
  recovering: 'Redis is out of reach, or the job is being restored',
  stopping: 'This worker is stopping',
};
const IN_DOUBT = 'The request may still take effect.';

/**
 * Runs the API's requests on a client of the job. A client alone would wait until an outage is over, but an HTTP caller
 * must get a 503 instead. So each request gets a signal, which aborts when the caller disconnects, when the server
 * closes, or, for work that needs a running job, when an outage has lasted `OUTAGE_GRACE_MS`.
 */
export class Gateway {
  private client: Client | undefined;
  private readonly closing = childOf(new AbortController().signal);
  /** Aborts the requests in flight once an outage has outlasted the grace period, and is then replaced. */
  private outage = childOf(this.closing.signal);
  private readonly inFlight = new Set<Promise<unknown>>();
  private readonly streams = new Set<AbortController>();
  private readonly outageTimer: NodeJS.Timeout;

  constructor(
    private readonly served: ServedWorker,
    private readonly maxStreams = MAX_STREAMS,
  ) {
    let checksInOutage = 0;
    this.outageTimer = setInterval(() => {
      checksInOutage = served.state() === 'recovering' ? checksInOutage + 1 : 0;
      if (checksInOutage * OUTAGE_CHECK_MS < OUTAGE_GRACE_MS) return;
      this.outage.abort(new Problem('unavailable', `${REASONS.recovering}. ${IN_DOUBT}`));
      this.outage = childOf(this.closing.signal);
    }, OUTAGE_CHECK_MS).unref();
  }

  /** Runs work that needs the job to be running. Throws `unavailable` while the worker is starting or recovering. */
  whileRunning<T>(outgoing: ServerResponse, work: Work<T>): Promise<T> {
    const state = this.served.state();
    // A worker that is stopping can still pass requests on to the other workers.
    if (state === 'starting' || state === 'recovering') throw new Problem('unavailable', `${REASONS[state]}.`);
    return this.runUntil(this.outage.signal, outgoing, (signal) => work(this.connected(), signal));
  }

  /**
   * Like `whileRunning`, for work that sends messages. Throws `job-full` if the worker knows that the job is full,
   * which includes a Redis that is out of memory, where a client would wait.
   */
  withRoom<T>(outgoing: ServerResponse, work: Work<T>): Promise<T> {
    return this.whileRunning(outgoing, (client, signal) => {
      if (this.served.isFull()) throw jobFull();
      return work(client, signal);
    });
  }

  /** Runs work that needs no running job, and so is not aborted by an outage. */
  whileOpen<T>(outgoing: ServerResponse, work: (signal: AbortSignal) => Promise<T>): Promise<T> {
    return this.runUntil(this.closing.signal, outgoing, work);
  }

  /**
   * Admits a stream, which lasts through outages. Returns a controller that aborts when the caller disconnects or the
   * server closes. Abort it to free the stream's place. Throws `unavailable` if there is no place.
   */
  openStream(outgoing: ServerResponse): AbortController {
    this.closing.signal.throwIfAborted();
    if (this.streams.size >= this.maxStreams) {
      throw new Problem(
        'unavailable',
        `This worker serves ${this.maxStreams} watchers, which is its limit: try another.`,
      );
    }
    const stream = new AbortController();
    this.streams.add(stream);
    stream.signal.addEventListener('abort', () => this.streams.delete(stream), { once: true });
    const onDisconnect = (): void => stream.abort(new Problem('unavailable', 'The caller has gone.'));
    if (outgoing.destroyed) onDisconnect();
    else outgoing.once('close', onDisconnect);
    return stream;
  }

  /** The client, which is opened on first use. Throws `unavailable` if the worker has not reached Redis yet. */
  connected(): Client {
    this.closing.signal.throwIfAborted();
    this.client ??= this.served.openClient();
    if (!this.client) throw new Problem('unavailable', `${REASONS.starting}.`);
    return this.client;
  }

  async close(): Promise<void> {
    clearInterval(this.outageTimer);
    await within(CLOSING_GRACE_MS, Promise.allSettled(this.inFlight));
    this.closing.abort(new Problem('unavailable', `${REASONS.stopping}. ${IN_DOUBT}`));
    for (const stream of this.streams) stream.abort(this.closing.signal.reason);
    await this.client?.close();
  }

  private async runUntil<T>(
    end: AbortSignal,
    outgoing: ServerResponse,
    work: (signal: AbortSignal) => Promise<T>,
  ): Promise<T> {
    const request = childOf(end);
    const onDisconnect = (): void => request.abort(new Problem('unavailable', 'The caller has gone.'));
    if (outgoing.destroyed) onDisconnect();
    else outgoing.once('close', onDisconnect);
    const answer = (async () => {
      request.signal.throwIfAborted();
      return unlessAborted(work(request.signal), request.signal);
    })();
    this.inFlight.add(answer);
    try {
      return await answer;
    } finally {
      this.inFlight.delete(answer);
      outgoing.off('close', onDisconnect);
      request.abort(null);
    }
  }
}
