import { Redis, type RedisOptions, ReplyError } from 'ioredis';
import { within } from '../../base/async/signal.js';
import { type Address, type Endpoint, nameOf } from './address.js';
import type { Login } from './login.js';
import { CONNECTION_OPTIONS, greet, isBadLogin, isForbidden } from './server-info.js';
import { SlotMap } from './slots.js';

/** How long the others are waited for once one member has answered. */
const STRAGGLER_MS = 250;
/** A map that nobody has confirmed for this long gives way to an older one: the set may have been built anew. */
const FORGET_MS = 10_000;

interface Opinion {
  readonly map: SlotMap;
  /** Of two opinions, the one with the higher epoch is the newer. */
  readonly epoch: number;
  /** Others that could be asked. */
  readonly peers: readonly Endpoint[];
}

interface Connection {
  readonly redis: Redis;
  readonly greeted: Promise<unknown>;
}

interface DiscoverySetup {
  readonly seeds: readonly Endpoint[];
  /** How many are asked at a time. */
  readonly size: number;
  readonly everyMs: number;
  readonly login: Login;
  optionsFor(member: Endpoint): RedisOptions;
  ask(redis: Redis, member: Endpoint): Promise<Opinion>;
}

/** The Sentinels or Cluster nodes that are asked where the masters are. Several are, since one may be cut off. */
export class MasterDiscovery {
  /** How often to ask while nothing seems wrong. */
  readonly everyMs: number;
  /** Those that have failed to answer are at the end. */
  private members: Endpoint[];
  private readonly connections = new Map<string, Connection>();
  private isClosed = false;
  private held: (Opinion & { confirmedAt: number }) | undefined;

  constructor(private readonly setup: DiscoverySetup) {
    this.members = [...setup.seeds];
    this.everyMs = setup.everyMs;
  }

  /** Rejects if nobody answers. */
  async ask(): Promise<SlotMap> {
    const asked = this.members.slice(0, this.setup.size);
    this.hangUp(asked);
    const opinions: Opinion[] = [];
    const asking = asked.map(async (member, at) => {
      opinions[at] = await this.askOne(member);
    });
    await Promise.any(asking).catch(({ errors }: AggregateError) => {
      throw errors.find((error) => isBadLogin(error) || isForbidden(error) || error instanceof ReplyError) ?? errors[0];
    });
    await within(STRAGGLER_MS, Promise.allSettled(asking));
    const newest = opinions.reduce((best, opinion) => (opinion.epoch > best.epoch ? opinion : best));
    const now = performance.now();
    if (!this.held || newest.epoch >= this.held.epoch || now - this.held.confirmedAt > FORGET_MS) {
      this.held = { ...newest, confirmedAt: now };
      const known = new Map([...newest.peers, ...this.setup.seeds].map((peer) => [nameOf(peer), peer]));
      const kept = this.members.filter((member) => known.delete(nameOf(member)));
      this.members = [...kept, ...known.values()];
    }
    return this.held.map;
  }

  close(): void {
    this.isClosed = true;
    this.hangUp([]);
  }

  private async askOne(member: Endpoint): Promise<Opinion> {
    try {
      const { login } = this.setup;
      if (!this.openTo(member)) await login.refresh();
      if (this.isClosed) throw new Error('the connection is closed');
      let connection = this.openTo(member);
      if (!connection) {
        const redis = login.keepLoggedIn(new Redis({ ...CONNECTION_OPTIONS, ...this.setup.optionsFor(member) }));
        connection = { redis, greeted: greet(redis) };
        this.connections.set(nameOf(member), connection);
      }
      await connection.greeted;
      return await this.setup.ask(connection.redis, member);
    } catch (error) {
      if (isBadLogin(error)) this.openTo(member)?.redis.disconnect();
      this.members = [...this.members.filter((other) => nameOf(other) !== nameOf(member)), member];
      throw error;
    }
  }

  private openTo(member: Endpoint): Connection | undefined {
    const connection = this.connections.get(nameOf(member));
    return connection?.redis.status === 'end' ? undefined : connection;
  }

  private hangUp(except: readonly Endpoint[]): void {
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
    size: address.hosts.length,
    everyMs: 250,
    login: address.sentinelLogin,
    optionsFor: (member) => address.optionsForSentinel(member),
    async ask(redis) {
      // In mid-failover only the second names the new master. In this order, it is at least as new as the epoch.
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
    size: 3,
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
      // A replica that is cut off raises its epoch with every election that it loses.
      const epoch = info.includes('cluster_state:ok') ? Number(/cluster_current_epoch:(\d+)/.exec(info)?.[1] ?? 0) : -1;
      return {
        map: new SlotMap(ranges.map(([from, to, master]) => ({ from, to, master: endpointOf(master) }))),
        epoch,
        peers: ranges.flatMap(([, , ...nodes]) => nodes.map(endpointOf)),
      };
    },
  });
}
