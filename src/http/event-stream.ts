import { once } from 'node:events';
import type { ServerResponse } from 'node:http';

/** Shorter than the idle timeouts of common proxies. */
const HEARTBEAT_MS = 15_000;
/** How long a caller may leave an event unread before its connection is dropped. */
const DRAIN_TIMEOUT_MS = 60_000;
/** How soon an `EventSource` connects again. */
const RECONNECT_MS = 1000;

/** A response of server-sent events. It buffers one event at most beyond what the socket takes. */
export class EventStream {
  private readonly heartbeat: NodeJS.Timeout;

  /** Sends the headers. `signal` ends any wait for the caller. */
  constructor(
    private readonly outgoing: ServerResponse,
    private readonly signal: AbortSignal,
  ) {
    // Without the second header, nginx would hold events back.
    outgoing.writeHead(200, { 'content-type': 'text/event-stream; charset=utf-8', 'x-accel-buffering': 'no' });
    outgoing.write(`retry: ${RECONNECT_MS}\n\n`);
    this.heartbeat = setInterval(() => outgoing.writableNeedDrain || outgoing.write(':\n\n'), HEARTBEAT_MS).unref();
  }

  /**
   * Sends an event, and resolves once the caller is ready for another. `json` must be on one line, as `JSON.stringify`
   * writes it, so that no text in it can begin an event of its own.
   */
  async send(json: string, name?: string): Promise<void> {
    const { outgoing, signal } = this;
    if (outgoing.write(`${name ? `event: ${name}\n` : ''}data: ${json}\n\n`)) return;
    const timer = setTimeout(() => outgoing.destroy(), DRAIN_TIMEOUT_MS);
    await once(outgoing, 'drain', { signal }).finally(() => clearTimeout(timer));
  }

  end(): void {
    clearInterval(this.heartbeat);
    this.outgoing.end();
  }
}
