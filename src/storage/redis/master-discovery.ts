import { Redis, type RedisOptions, ReplyError } from 'ioredis';
import { within } from '../../base/async/signal.js';
import { type Address, type Endpoint, nameOf } from './address.js';
import type { Login } from './login.js';
import { CONNECTION_OPTIONS, handshake, isBadLogin, isForbidden } from './server-info.js';
import { SlotMap } from './slots.js';

/** How long the others are waited for once one member has answered. */
const STRAGGLER_MS = 250;
/**
 * A map that no member has confirmed for this long is replaced even by one with a lower epoch, since the Sentinels or
 * the Cluster may have been set up anew.
 */
const MAP_EXPIRY_MS = 10_000;

/** Where one member, a Sentinel or a Cluster node, says that the masters are. */
interface Answer {
  readonly map: SlotMap;
  /** Redis's configuration epoch, unrelated to checkpoints. The answer with the higher one is newer. */
  readonly epoch: number;
  /** Further members that could be asked. */
  readonly peers: readonly Endpoint[];
}

interface Connection {
  readonly redis: Redis;
  readonly ready: Promise<unknown>;
}

interface DiscoverySetup {
  readonly seeds: readonly Endpoint[];
  /** How many members are asked at a time. */
  readonly fanOut: number;
  readonly everyMs: number;
  readonly login: Login;
  optionsFor(member: Endpoint): RedisOptions;
  ask(redis: Redis, member: Endpoint): Promise<Answer>;
}

/**
 * Asks Sentinels or Cluster nodes where the masters are. It asks several, since one may be partitioned from the rest.
 */
export class MasterDiscovery {
  /** How often to ask while nothing seems wrong. */
  readonly everyMs: number;
  /** The members in the order in which they are chosen. One that fails to answer moves to the end. */
  private members: Endpoint[];
  private readonly connections = new Map<string, Connection>();
  private isClosed = false;
  private current: (Answer & { confirmedAt: number }) | undefined;

  constructor(private readonly setup: DiscoverySetup) {
    this.members = [...setup.seeds];
    this.everyMs = setup.everyMs;
  }

  /** Returns the newest map that is known. Rejects if no member answers. */
  async ask(): Promise<SlotMap> {
    const asked = this.members.slice(0, this.setup.fanOut);
    this.disconnectAllBut(asked);
    const answers: Answer[] = [];
    const asking = asked.map(async (member, at) => {
      answers[at] = await this.askOne(member);
    });
    await Promise.any(asking).catch(({ errors }: AggregateError) => {
      throw errors.find((error) => isBadLogin(error) || isForbidden(error) || error instanceof ReplyError) ?? errors[0];
    });
    await within(STRAGGLER_MS, Promise.allSettled(asking));
    const newest = answers.reduce((best, answer) => (answer.epoch > best.epoch ? answer : best));
    const now = performance.now();
    if (!this.current || newest.epoch >= this.current.epoch || now - this.current.confirmedAt > MAP_EXPIRY_MS) {
      this.current = { ...newest, confirmedAt: now };
      const known = new Map([...newest.peers, ...this.setup.seeds].map((peer) => [nameOf(peer), peer]));
      const kept = this.members.filter((member) => known.delete(nameOf(member)));
      this.members = [...kept, ...known.values()];
    }
    return this.current.map;
  }

  close(): void {
    this.isClosed = true;
    this.disconnectAllBut([]);
  }

  private async askOne(member: Endpoint): Promise<Answer> {
    try {
      const { login } = this.setup;
      if (!this.connectionTo(member)) await login.refresh();
      if (this.isClosed) throw new Error('the connection is closed');
      let connection = this.connectionTo(member);
      if (!connection) {
        const redis = login.keepLoggedIn(new Redis({ ...CONNECTION_OPTIONS, ...this.setup.optionsFor(member) }));
        connection = { redis, ready: handshake(redis) };
        this.connections.set(nameOf(member), connection);
      }
      await connection.ready;
      return await this.setup.ask(connection.redis, member);
    } catch (error) {
      if (isBadLogin(error)) this.connectionTo(member)?.redis.disconnect();
      this.members = [...this.members.filter((other) => nameOf(other) !== nameOf(member)), member];
      throw error;
    }
  }

  private connectionTo(member: Endpoint): Connection | undefined {
    const connection = this.connections.get(nameOf(member));
    return connection?.redis.status === 'end' ? undefined : connection;
  }

  private disconnectAllBut(except: readonly Endpoint[]): void {
    for (const [name, { redis }] of this.connections) {
      if (except.some((member) => nameOf(member) === name)) continue;
      redis.disconnect();
      this.connections.delete(name);
    }
  }
}

const valueIn = (flat: readonly string[], name: string): string | undefined =>
  flat.find((_, at) => at % 2 === 1 && flat[at - 1] === name);

export function sentinelDiscovery(address: Address, masterName: string): MasterDiscovery {
  return new MasterDiscovery({
    seeds: address.hosts,
    fanOut: address.hosts.length,
    everyMs: 250,
    login: address.sentinelLogin,
    optionsFor: (member) => address.optionsForSentinel(member),
    async ask(redis) {
      // During a failover, only the second command names the new master. It is sent last, so that the address is at
      // least as new as the epoch.
      const [state, [host, port]] = (await Promise.all([
        redis.call('SENTINEL', 'MASTER', masterName),
        redis.call('SENTINEL', 'GET-MASTER-ADDR-BY-NAME', masterName),
      ])) as [string[], [string, string]];
      const epoch = Number(valueIn(state, 'config-epoch'));
      return { map: SlotMap.of({ host, port: Number(port) }), epoch, peers: [] };
    },
  });
}

type RawNode = [preferred: string | null, port: number, id: string, more?: string[]];

export function clusterDiscovery(address: Address, seeds: readonly Endpoint[]): MasterDiscovery {
  return new MasterDiscovery({
    seeds,
    fanOut: 3,
    everyMs: 1000,
    login: address.login,
    optionsFor: (member) => address.optionsFor(member),
    async ask(redis, member) {
      const [info, ranges] = (await Promise.all([redis.call('CLUSTER', 'INFO'), redis.call('CLUSTER', 'SLOTS')])) as [
        string,
        [from: number, to: number, master: RawNode, ...replicas: RawNode[]][],
      ];
      // No endpoint means the host that was asked, and '?' a node that was given no hostname.
      const endpointOf = ([preferred, port, , more = []]: RawNode): Endpoint => ({
        host: (preferred === '?' ? valueIn(more, 'ip') : preferred) || member.host,
        port,
      });
      // A partitioned replica raises its epoch with every election that it loses, so only a healthy node's counts.
      const epoch = info.includes('cluster_state:ok') ? Number(/cluster_current_epoch:(\d+)/.exec(info)?.[1] ?? 0) : -1;
      return {
        map: new SlotMap(ranges.map(([from, to, master]) => ({ from, to, master: endpointOf(master) }))),
        epoch,
        peers: ranges.flatMap(([, , ...nodes]) => nodes.map(endpointOf)),
      };
    },
  });
}
