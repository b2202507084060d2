import { withoutCredentials } from '../describe.js';
import { checkRedis } from './server.js';

/** The Redis that an address leads to. */
export class Servers {
  /** The address, fit to show. */
  readonly shown: string;

  private constructor(readonly address: string) {
    this.shown = withoutCredentials(address);
  }

  /** Fails in one sentence unless the address leads to a Redis that can hold a job. */
  static async open(address: string): Promise<Servers> {
    await checkRedis(address);
    return new Servers(address);
  }

  /** The hash tags for a job's shards, by default one per master. The first is always `JOB:0`. */
  async tagsFor(job: string, count = 1): Promise<string[]> {
    return Array.from({ length: count }, (_, shard) => `${job}:${shard}`);
  }

  close(): void {}
}
