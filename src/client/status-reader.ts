import { childOf, unlessAborted } from '../base/async/signal.js';
import { assemble } from '../observe/assemble.js';
import { diagnose } from '../observe/diagnosis/diagnose.js';
import type { JobStatus } from '../observe/status.js';
import { Keys } from '../storage/redis/keys.js';
import { Link } from '../storage/redis/link.js';
import type { Servers } from '../storage/redis/servers.js';
import { readStatusInputs } from './read-status-inputs.js';

/** A Redis that refuses is noticed at once. This is for one that is silent. */
const PATIENCE_MS = 5000;

/** Reads a job's status. Its links are its own, because they must give up where a client's would wait. */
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

  /** Every answer was read after it was asked for. Reads never overlap, and all who ask during one share the next. */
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
    const timer = setTimeout(giveUp, PATIENCE_MS, `it has not answered in ${PATIENCE_MS / 1000} s`);
    const figures = assemble(
      await unlessAborted(readStatusInputs(job, linkTo), signal).finally(() => clearTimeout(timer)),
    );
    return { ...figures, findings: diagnose(figures) };
  }
}
