import { type MoveOptions, startCluster } from '../support/cluster.js';
import { startRedis, type TestRedis } from '../support/redis.js';
import type { FailoverOptions } from '../support/replication.js';
import { startSentinel } from '../support/sentinel.js';

export const LAYOUTS = ['standalone', 'sentinel', 'cluster'] as const;
export type LayoutName = (typeof LAYOUTS)[number];

/** The Redis servers of a run. Only a layout with replicas can fail over, and only a Cluster has slots. */
export interface Layout {
  readonly url: string;
  /** The servers that hold data. */
  readonly nodes: readonly TestRedis[];
  masters(): Promise<TestRedis[]>;
  masterOf(key: string): Promise<TestRedis>;
  settled(): Promise<void>;
  failover?(key: string, options?: FailoverOptions): Promise<TestRedis>;
  /** Keeps a master from learning that `heir` has replaced it, until the result is called. */
  isolate?(master: TestRedis, heir: TestRedis): Promise<() => Promise<unknown>>;
  moveSlot?(key: string, options?: MoveOptions): Promise<TestRedis>;
  /** Sets how long a master may be silent before Redis replaces it. Without `ms`, longer than any other fault lasts. */
  setFailureTimeout?(ms?: number): Promise<unknown>;
  stop(): Promise<void>;
}

const OPTIONS = { persist: true, args: ['--hz', '20'] };
const LONG_FAILURE_TIMEOUT_MS = 15_000;

export async function startLayout(name: LayoutName): Promise<Layout> {
  if (name === 'cluster') {
    const cluster = await startCluster({ ...OPTIONS, replicas: 1, nodeTimeoutMs: LONG_FAILURE_TIMEOUT_MS });
    return {
      ...cluster,
      isolate: forgetHeir,
      setFailureTimeout: (ms = LONG_FAILURE_TIMEOUT_MS) =>
        Promise.all(cluster.nodes.map((node) => node.command('CONFIG', 'SET', 'cluster-node-timeout', ms))),
    };
  }
  if (name === 'sentinel') {
    const set = await startSentinel({ ...OPTIONS, downAfterMs: LONG_FAILURE_TIMEOUT_MS });
    return {
      ...set,
      masters: async () => [await set.master()],
      masterOf: set.master,
      failover: (_, options) => set.failover(options),
      isolate: refuseDemotion,
      setFailureTimeout: (ms = LONG_FAILURE_TIMEOUT_MS) =>
        Promise.all(set.sentinels.map((each) => setDownAfter(each, ms))),
    };
  }
  const redis = await startRedis(OPTIONS);
  const { url, stop } = redis;
  return { url, stop, nodes: [redis], masters: async () => [redis], masterOf: async () => redis, async settled() {} };
}

async function setDownAfter(sentinel: TestRedis, ms: number): Promise<void> {
  const [master] = await sentinel.command<string[][]>('SENTINEL', 'MASTERS');
  await sentinel.command('SENTINEL', 'SET', master![master!.indexOf('name') + 1]!, 'down-after-milliseconds', ms);
}

async function refuseDemotion(master: TestRedis): Promise<() => Promise<unknown>> {
  await master.command('ACL', 'SETUSER', 'default', '-slaveof', '-replicaof');
  return () => master.command('ACL', 'SETUSER', 'default', '+@all');
}

/** A node ignores what it is told about a node that it does not know. */
async function forgetHeir(master: TestRedis, heir: TestRedis): Promise<() => Promise<unknown>> {
  const [, bus] = await heir.command<string[]>('CONFIG', 'GET', 'cluster-port');
  await master.command('CLUSTER', 'FORGET', await heir.command<string>('CLUSTER', 'MYID'));
  return () => master.command('CLUSTER', 'MEET', '127.0.0.1', heir.port, bus!);
}
