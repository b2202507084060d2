import { childOf, unlessAborted } from '../../base/async/signal.js';
import type { Logger } from '../../base/log/log.js';
import { Keys } from '../../storage/redis/keys.js';
import { Link } from '../../storage/redis/link.js';
import type { RecordVerifier } from '../../storage/redis/record-rules.js';
import type { Servers } from '../../storage/redis/servers.js';
import { Shards } from '../../storage/redis/shards.js';

/**
 * Makes the Redis links of one session and of the recovery before it. Each shard is pinned to the Redis process on
 * which it was first found. A link that reaches another process is fenced, so no restart or failover goes unnoticed.
 */
export class PinnedLinks {
  /** The identity of each shard's Redis process, by the key of the shard's job record. */
  private readonly pins = new Map<string, string>();
  /** The shards that links are waiting for, so that an outage is logged once and not for each link. */
  private readonly unreachable = new Set<string>();

  constructor(
    private readonly servers: Servers,
    private readonly job: string,
    private readonly log: Logger,
    private readonly verifier?: RecordVerifier,
  ) {}

  /** A link to the shard with this hash tag, or to the home shard. The first call for a shard pins it. */
  async to(tag: string | undefined, signal: AbortSignal): Promise<Link> {
    const keys = new Keys(this.job, tag);
    if (!this.pins.has(keys.job)) {
      // Look up the masters again: a session is often fenced by a failover, after which the old master may still
      // answer.
      await unlessAborted(this.servers.refreshMasters(), signal);
      const probing = childOf(signal);
      const probe = this.link(keys, probing.signal);
      // The command needs a key, since a Cluster node answers one without a key even if it does not hold the shard.
      await probe.call((redis) => redis.exists(keys.job)).finally(() => probing.abort());
      this.pins.set(keys.job, probe.server!);
    }
    return this.link(keys, signal);
  }

  /** Links to all shards. Each must have been pinned by `to`. */
  shards(keyGroups: number, tags: string[], signal: AbortSignal): Shards {
    return new Shards(
      keyGroups,
      tags.map((tag) => this.link(new Keys(this.job, tag), signal)),
    );
  }

  /** A link to the home shard, on whichever Redis process holds it now. */
  unpinned(signal: AbortSignal): Link {
    return new Link({ servers: this.servers, keys: new Keys(this.job), signal });
  }

  private link(keys: Keys, signal: AbortSignal): Link {
    const { servers, unreachable, log, verifier } = this;
    const onTrouble = (reason: string | undefined): void => {
      const wasReachable = unreachable.size === 0;
      if (reason === undefined) unreachable.delete(keys.job);
      else unreachable.add(keys.job);
      if (wasReachable && reason !== undefined) log.warn(`Waiting for Redis at ${servers.shown}: ${reason}`);
      else if (!wasReachable && unreachable.size === 0) log.info(`Redis at ${servers.shown} answers again.`);
    };
    return new Link({ servers, keys, signal, server: this.pins.get(keys.job), onTrouble, verifier });
  }
}
