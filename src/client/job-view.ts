import { setTimeout as sleep } from 'node:timers/promises';
import { childOf } from '../base/async/signal.js';
import { JobClock } from '../storage/redis/clock.js';
import { Keys } from '../storage/redis/keys.js';
import { Fenced, Link } from '../storage/redis/link.js';
import { inspectJob, tagsOf } from '../storage/redis/record.js';
import type { Servers } from '../storage/redis/servers.js';
import { Shards } from '../storage/redis/shards.js';
import type { Definition } from '../streams/definition.js';

export const LOOK_AGAIN_MS = 50;
const STALE_AFTER_MS = 1000;

/** What a client last saw of its job. */
export class JobView {
  readonly clock = new JobClock();
  /** The link to the home shard. */
  readonly link: Link;
  definition!: Definition;
  /** Replaced when the job is started on other shards, or with another number of key groups. */
  shards!: Shards;
  history = '';
  private tags: string[] = [];
  private lookedAt = -Infinity;
  private arrangement: AbortController | undefined;

  constructor(
    readonly name: string,
    readonly servers: Servers,
    readonly signal: AbortSignal,
    /** Told when `shards` has been replaced. */
    private readonly onRearranged: () => void = () => {},
  ) {
    this.link = new Link({ servers, keys: new Keys(name), signal });
  }

  /** Aborted when `shards` is replaced. */
  get whileArranged(): AbortSignal {
    return this.arrangement!.signal;
  }

  /** A connection of its own to one of the present shards. */
  linkTo(shard: number): Link {
    return new Link({ servers: this.servers, keys: new Keys(this.name, this.tags[shard]), signal: this.whileArranged });
  }

  /** Returns whether Redis holds the job, ready to run. */
  async look(): Promise<boolean> {
    const askedAt = Date.now();
    const seen = await inspectJob(this.name, this.link, ['status', 'history', 'definition', 'tags']);
    this.clock.observe(seen.now, askedAt);
    if (seen.status !== 'running') return false;
    this.definition = JSON.parse(seen.definition);
    this.history = seen.history;
    this.lookedAt = performance.now();
    if (seen.tags !== this.tags.join(' ') || this.definition.keyGroups !== this.shards.map.keyGroups)
      this.rearrange(tagsOf(seen));
    return true;
  }

  /** A shard that a lost home shard has left behind would take messages for ever, so only the home shard can tell. */
  get isStale(): boolean {
    return performance.now() - this.lookedAt > STALE_AFTER_MS;
  }

  /** Waits for a recovery to end. Returns false if that takes longer than `patienceMs`. */
  async awaitRunning(patienceMs = Infinity): Promise<boolean> {
    for (const deadline = performance.now() + patienceMs; !(await this.look()); ) {
      if (performance.now() > deadline) return false;
      await sleep(LOOK_AGAIN_MS, undefined, { signal: this.signal });
    }
    return true;
  }

  private rearrange(tags: string[]): void {
    this.arrangement?.abort(new Fenced('the job has been restored onto other shards'));
    this.arrangement = childOf(this.signal);
    this.tags = tags;
    this.shards = new Shards(
      this.definition.keyGroups,
      tags.map((_, shard) => (shard === 0 ? this.link : this.linkTo(shard))),
    );
    this.onRearranged();
  }
}
