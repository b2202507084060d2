import { ShardMap } from '../../dispatcher/shard-map.js';
import type { Link } from './link.js';

/** A link to each shard of a job. A link connects when it is first used. */
export class Shards {
  readonly map: ShardMap;

  constructor(
    keyGroups: number,
    readonly all: readonly Link[],
  ) {
    this.map = new ShardMap(keyGroups, all.length);
  }

  get count(): number {
    return this.all.length;
  }

  /** The first shard, which also holds the sessions and the coordinator's decisions. */
  get home(): Link {
    return this.all[0]!;
  }

  ofGroup(group: number): Link {
    return this.all[this.map.ofGroup(group)]!;
  }

  ofTask(task: string): Link {
    return this.all[this.map.ofTask(task)]!;
  }

  /** Asks all shards at once. */
  each<T>(ask: (link: Link, shard: number) => Promise<T>): Promise<T[]> {
    return Promise.all(this.all.map(ask));
  }

  /** Asks each shard about its share of `requests`, and returns the answers in the order of the requests. */
  async scatter<Request, Answer>(
    requests: Request[],
    shardOf: (request: Request) => number,
    ask: (link: Link, requests: Request[]) => Promise<Answer[]>,
  ): Promise<Answer[]> {
    if (this.count === 1) return ask(this.home, requests);
    const shares = this.map.split(requests, shardOf);
    const answers = await this.each(async (link, shard) =>
      (shares[shard]!.length === 0 ? [] : await ask(link, shares[shard]!)).values(),
    );
    return requests.map((request) => answers[shardOf(request)]!.next().value!);
  }
}
