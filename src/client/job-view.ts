import { setTimeout as sleep } from 'node:timers/promises';
import { checkFormat } from '../checkpoint/manifest.js';
import { JobClock } from '../redis/clock.js';
import type { Link } from '../redis/link.js';
import { inspect } from '../redis/record.js';
import type { Definition } from '../streams/definition.js';

/** What a client last saw of its job. */
export class JobView {
  readonly clock = new JobClock();
  definition!: Definition;
  history = '';
  server = '';
  completed = 0;
  /** Changes whenever messages that were acknowledged may have been lost. */
  stateId = '';

  constructor(
    readonly name: string,
    readonly link: Link,
    readonly signal: AbortSignal,
  ) {}

  /** Returns whether Redis holds the job, ready to run. */
  async look(): Promise<boolean> {
    const askedAt = Date.now();
    const seen = await inspect(this.link, ['format', 'status', 'history', 'definition', 'completed']);
    checkFormat(seen.format, `The job '${this.name}' in Redis`);
    this.clock.observe(seen.now, askedAt);
    if (seen.status !== 'running') return false;
    this.definition = JSON.parse(seen.definition);
    this.history = seen.history;
    this.server = this.link.server!;
    this.completed = seen.completed;
    this.stateId = this.stateIdOf(seen.history);
    return true;
  }

  /** For an answer that has just come over the link. */
  stateIdOf(history: string): string {
    return `${history} ${this.link.server}`;
  }

  /** Waits for a restore to end. Returns false if that takes longer than `patienceMs`. */
  async awaitRunning(patienceMs = Infinity): Promise<boolean> {
    for (const deadline = performance.now() + patienceMs; !(await this.look()); ) {
      if (performance.now() > deadline) return false;
      await sleep(50, undefined, { signal: this.signal });
    }
    return true;
  }
}
