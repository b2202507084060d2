import { childOf, unlessAborted } from '../base/async/signal.js';
import { assemble } from '../observe/assemble.js';
import { diagnose } from '../observe/diagnosis/diagnose.js';
import type { JobStatus } from '../observe/status.js';
import { Keys } from '../storage/redis/keys.js';
import { Link } from '../storage/redis/link.js';
import type { Servers } from '../storage/redis/servers.js';
import { readStatusInputs } from './read-status-inputs.js';

/** The timeout for a Redis that does not answer. A refused connection fails the read sooner. */
const READ_TIMEOUT_MS = 5000;

/** Reads a job's status. It has its own links, which fail during an outage where a client's other links would wait. */
export class StatusReader {
  private connected: AbortController | undefined;
  private readonly links = new Map<string, Link>();
  private last: Promise<unknown> = Promise.resolve();
  private next: Promise<JobStatus> | undefined;

  constructor(
    private readonly job: string,
    private readonly servers: Servers,
    private readonly signal: AbortSignal,
  ) {}

  /** Reads never overlap. All callers during one read share the next, so no status is older than the call for it. */
  read(): Promise<JobStatus> {
    if (this.next) return this.next;
    const next = this.last.then(() => {
      this.next = undefined;
      return this.readNow();
    });
    this.next = next;
    this.last = next.catch(() => {});
    return next;
  }

  private async readNow(): Promise<JobStatus> {
    if (!this.connected || this.connected.signal.aborted) {
      this.connected = childOf(this.signal);
      this.links.clear();
    }
    const { connected, links, servers, job } = this;
    const { signal } = connected;
    const giveUp = (reason: string | undefined): void => {
      if (reason === undefined) return;
      const message = `The status of the job '${job}' cannot be read from Redis at ${servers.shown}: ${reason.replace(/\.$/, '')}.`;
      connected.abort(Object.assign(new Error(message), { code: 'unavailable' }));
    };
    const linkTo = (tag?: string): Link => {
      const keys = new Keys(job, tag);
      if (!links.has(keys.job)) links.set(keys.job, new Link({ servers, keys, signal, onTrouble: giveUp }));
      return links.get(keys.job)!;
    };
    const timer = setTimeout(giveUp, READ_TIMEOUT_MS, `it has not answered in ${READ_TIMEOUT_MS / 1000} s`);
    const figures = assemble(
      await unlessAborted(readStatusInputs(job, linkTo), signal).finally(() => clearTimeout(timer)),
    );
    return { ...figures, findings: diagnose(figures) };
  }
}
