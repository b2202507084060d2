import { startRedis, type TestRedis, type TestRedisOptions } from './redis.js';
import { caughtUp, cutOff, type FailoverOptions, infoField, QUICK_SYNC, replicasOf } from './replication.js';
import { until } from './until.js';

const NAME = 'main';

/** Sentinel's own periods are seconds long. */
const QUICK_PERIODS = [
  ...['INFO-PERIOD', 200, 'PING-PERIOD', 200, 'ASK-PERIOD', 200, 'PUBLISH-PERIOD', 200],
  ...['TILT-PERIOD', 500, 'MIN-LINK-RECONNECT-PERIOD', 1000],
];

export interface TestSentinelOptions extends TestRedisOptions {
  /** The default is 1. */
  replicas?: number;
  /** The default is 3. */
  sentinels?: number;
  /** After this long the Sentinels replace a silent master by themselves. The default, 15 s, leaves that to the test. */
  downAfterMs?: number;
}

export interface TestSentinel {
  /** A `redis+sentinel://` address that names all the Sentinels. */
  readonly url: string;
  /** The master and its replicas. */
  readonly nodes: readonly TestRedis[];
  readonly sentinels: readonly TestRedis[];
  /** The node that the first running Sentinel names. */
  master(): Promise<TestRedis>;
  /**
   * Makes a replica the master, and returns it. An old master that lives takes writes for a moment longer, so even
   * without `losing` some may be lost.
   */
  failover(options?: FailoverOptions): Promise<TestRedis>;
  /** Waits until the running Sentinels name one master, and the other running nodes follow it. */
  settled(): Promise<void>;
  stop(): Promise<void>;
}

/** Starts a real master, replicas and Sentinels on loopback ports. They end with this process at the latest. */
export async function startSentinel(options: TestSentinelOptions = {}): Promise<TestSentinel> {
  const { replicas = 1, sentinels: count = 3, downAfterMs = 15_000, args = [], ...rest } = options;
  const startNode = () => startRedis({ ...rest, args: [...QUICK_SYNC, ...args] });
  const nodes = await Promise.all(Array.from({ length: 1 + replicas }, startNode));
  const first = nodes[0]!;
  for (const replica of nodes.slice(1)) {
    await replica.command('REPLICAOF', '127.0.0.1', first.port);
    await caughtUp(first, [replica]);
  }
  const sentinel = [
    `sentinel monitor ${NAME} 127.0.0.1 ${first.port} ${Math.floor(count / 2) + 1}`,
    `sentinel down-after-milliseconds ${NAME} ${downAfterMs}`,
    `sentinel failover-timeout ${NAME} 2000`,
  ];
  const sentinels = await Promise.all(Array.from({ length: count }, () => startRedis({ ...rest, sentinel })));
  const watching = (): TestRedis[] => sentinels.filter((each) => each.running);

  async function namedBy(asked: TestRedis): Promise<TestRedis> {
    const [, port] = await asked.command<string[]>('SENTINEL', 'GET-MASTER-ADDR-BY-NAME', NAME);
    return nodes.find((node) => node.port === Number(port))!;
  }

  const master = (): Promise<TestRedis> => namedBy(watching()[0]!);

  async function settled(): Promise<void> {
    // A Sentinel that has restarted is back at its defaults.
    await Promise.all(watching().map((each) => each.command('SENTINEL', 'DEBUG', ...QUICK_PERIODS)));
    await until(async () => {
      const [named, ...others] = await Promise.all(watching().map(namedBy));
      if (others.some((other) => other !== named) || (await infoField(named!, 'role')) !== 'master') return false;
      return (await replicasOf(named!, nodes)).length === nodes.filter((node) => node.running).length - 1;
    }, 'the Sentinels to settle');
  }

  async function failover({ losing, kill = false }: FailoverOptions = {}): Promise<TestRedis> {
    await settled();
    const old = await master();
    await caughtUp(old, nodes);
    const mend = losing && (await cutOff(await replicasOf(old, nodes)));
    await losing?.();
    if (kill) await old.kill();
    const [leader, ...others] = watching();
    // A Sentinel undoes a promotion that it has heard nothing of for four of these periods. If the leader is slower than
    // that, they all end up naming a replica.
    await Promise.all(others.map((each) => each.command('SENTINEL', 'DEBUG', 'PUBLISH-PERIOD', 15_000)));
    await until(async () => {
      const state = await leader!.command<string[]>('SENTINEL', 'MASTER', NAME);
      const field = (name: string): string => state[state.indexOf(name) + 1]!;
      if (Number(field('port')) !== old.port) return true;
      // A failover in progress may end before a second order arrives, which would then bring the old master back.
      if (field('flags').includes('failover_in_progress')) return false;
      // Refused while no replica is known to be well.
      await leader!.command('SENTINEL', 'FAILOVER', NAME);
      return false;
    }, 'the replica to take over');
    await until(async () => !(await Promise.all(others.map(namedBy))).includes(old), 'the Sentinels to hear of it');
    await mend?.();
    await settled();
    return master();
  }

  await settled();
  for (const each of sentinels) {
    const known = async (what: string) => (await each.command<unknown[]>('SENTINEL', what, NAME)).length;
    await until(
      async () => (await known('REPLICAS')) === replicas && (await known('SENTINELS')) === count - 1,
      'the Sentinels to find the replicas and each other',
    );
  }

  const hosts = sentinels.map(({ port }) => `127.0.0.1:${port}`).join();
  return {
    url: first.url.replace(/:\/\/[^?]+/, `+sentinel://${hosts}/${NAME}`),
    nodes,
    sentinels,
    master,
    failover,
    settled,
    async stop() {
      await Promise.all([...sentinels, ...nodes].map((server) => server.stop()));
    },
  };
}
