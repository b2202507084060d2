import { setTimeout as sleep } from 'node:timers/promises';
import { childOf } from '../base/async/signal.js';
import { JobClock } from '../storage/redis/clock.js';
import { Keys } from '../storage/redis/keys.js';
import { Fenced, Link } from '../storage/redis/link.js';
import { inspectJob, tagsOf } from '../storage/redis/record.js';
import type { Servers } from '../storage/redis/servers.js';
import { Shards } from '../storage/redis/shards.js';
import type { Definition } from '../streams/definition.js';

/** How often a client reads the job record while it waits for a change there. */
export const POLL_INTERVAL_MS = 50;
const STALE_AFTER_MS = 1000;

/** A client's cached copy of its job's definition and layout (shards and key groups), as of the last `refresh`. */
export class JobView {
  readonly clock = new JobClock();
  /** The link to the home shard. */
  readonly link: Link;
  /** The same object for as long as the stored text is unchanged. */
  definition!: Definition;
  /** Replaced when the job is started on other shards, or with another number of key groups. */
  shards!: Shards;
  history = '';
  generation = '';
  private definitionText = '';
  private tags: string[] = [];
  private refreshedAt = -Infinity;
  private layoutLifetime: AbortController | undefined;

  constructor(
    readonly name: string,
    readonly servers: Servers,
    readonly signal: AbortSignal,
    /** Called when `shards` has been replaced. */
    private readonly onLayoutChanged: () => void = () => {},
  ) {
    this.link = new Link({ servers, keys: new Keys(name), signal });
  }

  /** Aborted when `shards` is replaced. */
  get layoutSignal(): AbortSignal {
    return this.layoutLifetime!.signal;
  }

  /** A new link to one of the current shards, which closes when the layout changes. */
  linkTo(shard: number): Link {
    return new Link({ servers: this.servers, keys: new Keys(this.name, this.tags[shard]), signal: this.layoutSignal });
  }

  /** Reads the home shard's job record, and returns whether its status is `running`. If not, the copy is kept. */
  async refresh(): Promise<boolean> {
    const askedAt = Date.now();
    const seen = await inspectJob(this.name, this.link, ['status', 'history', 'generation', 'definition', 'tags']);
    this.clock.observe(seen.now, askedAt);
    if (seen.status !== 'running') return false;
    if (seen.definition !== this.definitionText) this.definition = JSON.parse(seen.definition);
    this.definitionText = seen.definition;
    this.generation = seen.generation;
    this.history = seen.history;
    this.refreshedAt = performance.now();
    if (seen.tags !== this.tags.join(' ') || this.definition.keyGroups !== this.shards.map.keyGroups)
      this.setLayout(tagsOf(seen));
    return true;
  }

  /**
   * Whether to refresh before sending to another shard than the home shard. After the home shard was lost and the job
   * restored elsewhere, an abandoned shard would accept messages for ever, and only the home shard shows that.
   */
  get isStale(): boolean {
    return performance.now() - this.refreshedAt > STALE_AFTER_MS;
  }

  /** Waits for a recovery to end. Returns false if that takes longer than `timeoutMs`. */
  async awaitRunning(timeoutMs = Infinity): Promise<boolean> {
    for (const deadline = performance.now() + timeoutMs; !(await this.refresh()); ) {
      if (performance.now() > deadline) return false;
      await sleep(POLL_INTERVAL_MS, undefined, { signal: this.signal });
    }
    return true;
  }

  private setLayout(tags: string[]): void {
    this.layoutLifetime?.abort(new Fenced('the job has been restored onto other shards'));
    this.layoutLifetime = childOf(this.signal);
    this.tags = tags;
    this.shards = new Shards(
      this.definition.keyGroups,
      tags.map((_, shard) => (shard === 0 ? this.link : this.linkTo(shard))),
    );
    this.onLayoutChanged();
  }
}
