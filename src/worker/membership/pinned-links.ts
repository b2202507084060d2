import { childOf, unlessAborted } from '../../base/async/signal.js';
import type { Logger } from '../../base/log/log.js';
import { Keys } from '../../storage/redis/keys.js';
import { Link } from '../../storage/redis/link.js';
import type { RecordVerifier } from '../../storage/redis/record-rules.js';
import type { Servers } from '../../storage/redis/servers.js';
import { Shards } from '../../storage/redis/shards.js';

/** The links of one session and the recovery before it. Each shard is bound to the server on which it was first met. */
export class PinnedLinks {
  /** By the name of the shard's job record. */
  private readonly pins = new Map<string, string>();
  private readonly troubled = new Set<string>();

  constructor(
    private readonly servers: Servers,
    private readonly job: string,
    private readonly log: Logger,
    private readonly verifier?: RecordVerifier,
  ) {}

  /** A link to the shard with this tag, or to the home shard. */
  async to(tag: string | undefined, signal: AbortSignal): Promise<Link> {
    const keys = new Keys(this.job, tag);
    if (!this.pins.has(keys.job)) {
      // A fence often means a failover, after which the old master may still answer.
      await unlessAborted(this.servers.lookAgain(), signal);
      const probing = childOf(signal);
      const probe = this.link(keys, probing.signal);
      // A command with a key, since a Cluster node answers any other whether it holds the shard or not.
      await probe.call((redis) => redis.exists(keys.job)).finally(() => probing.abort());
      this.pins.set(keys.job, probe.server!);
    }
    return this.link(keys, signal);
  }

  /** Every one of these shards must have been met. */
  shards(keyGroups: number, tags: string[], signal: AbortSignal): Shards {
    return new Shards(
      keyGroups,
      tags.map((tag) => this.link(new Keys(this.job, tag), signal)),
    );
  }

  /** A link to the home shard, wherever it is. */
  unpinned(signal: AbortSignal): Link {
    return new Link({ servers: this.servers, keys: new Keys(this.job), signal });
  }

  private link(keys: Keys, signal: AbortSignal): Link {
    const { servers, troubled, log, verifier } = this;
    const onTrouble = (reason: string | undefined): void => {
      const wasWell = troubled.size === 0;
      if (reason === undefined) troubled.delete(keys.job);
      else troubled.add(keys.job);
      if (wasWell && reason !== undefined) log.warn(`Waiting for Redis at ${servers.shown}: ${reason}`);
      else if (!wasWell && troubled.size === 0) log.info(`Redis at ${servers.shown} answers again.`);
    };
    return new Link({ servers, keys, signal, server: this.pins.get(keys.job), onTrouble, verifier });
  }
}
