import { setTimeout as sleep } from 'node:timers/promises';
import { Redis } from 'ioredis';
import { childOf, unlessAborted } from '../../base/async/signal.js';
import { messageOf } from '../../base/describe.js';
import { isSetupError, SetupError } from '../../base/errors.js';
import { Address, type ConnectionSettings, type Endpoint, nameOf, type RedisAddress } from './address.js';
import type { Login } from './login.js';
import { clusterDiscovery, type MasterDiscovery, sentinelDiscovery } from './master-discovery.js';
import { checkPermissions, forbidden } from './permissions.js';
import {
  CONNECTION_OPTIONS,
  handshake,
  isBadLogin,
  isBusy,
  isForbidden,
  type ServerInfo,
  warningsOf,
  whyUnsupported,
} from './server-info.js';
import { SlotMap } from './slots.js';

/** How long `open` waits for a failover, if none of the masters that discovery names is usable. */
const FAILOVER_WAIT_MS = 5000;
/** How long a probe waits while Redis answers BUSY, because some script is running for too long. */
const BUSY_WAIT_MS = 20_000;

type ServerOptions = ConnectionSettings & typeof CONNECTION_OPTIONS;

/** A subscriber to a change of the master that has `key`. */
interface Follower {
  readonly key: string;
  readonly master: Endpoint | undefined;
  onMoved(): void;
}

/** The Redis that an address leads to: one server, the master that Sentinels name, or a Cluster's masters. */
export class Servers {
  /** The address without credentials, for logs and errors. */
  readonly shown: string;
  layout: 'standalone' | 'sentinel' | 'cluster' = 'standalone';
  readonly login: Login;
  /** Risks that `open` found in the servers' settings, as sentences for a worker's log. */
  readonly warnings: Set<string> = new Set();
  private map!: SlotMap;
  /** Undefined for a standalone Redis, and after `close`. */
  private discovery: MasterDiscovery | undefined;
  private refreshing: Promise<void> | undefined;
  private timer: NodeJS.Timeout | undefined;
  private readonly followers = new Set<Follower>();
  /** The pairs of server and key that have passed `checkPermissions`. */
  private readonly permitted = new Set<string>();

  private constructor(private readonly address: Address) {
    this.shown = address.shown;
    this.login = address.login;
  }

  /** Finds the masters, and throws a one-sentence `SetupError` unless they can hold a job. */
  static async open(given: RedisAddress): Promise<Servers> {
    const address = new Address(given);
    let servers: Servers | undefined;
    try {
      servers = await Servers.find(address, new AbortController().signal);
      await servers.checkMasters();
      return servers;
    } catch (error) {
      servers?.close();
      if (isSetupError(error)) throw error;
      if (isBadLogin(error))
        throw new SetupError(`Cannot log in to Redis at ${address.shown}: check the user and password.`);
      if (isForbidden(error)) throw forbidden(address.shown, messageOf(error));
      const reason = messageOf(error).replace(/\.$/, '');
      const hint = /ECONNRESET|is closed|wrong version number/.test(reason)
        ? ' (TLS takes rediss://, and may take a client certificate)'
        : '';
      throw new SetupError(`Cannot reach Redis at ${address.shown}: ${reason}${hint}.`);
    }
  }

  /**
   * Finds the masters, but does not check that they can hold a job. Errors other than `SetupError` may be transient.
   */
  static async find(address: Address, signal: AbortSignal): Promise<Servers> {
    address.checkCertificates();
    await unlessAborted(Promise.all([address.login.refresh(), address.sentinelLogin.refresh()]), signal);
    const servers = new Servers(address);
    try {
      await (address.masterName === undefined ? servers.askSeeds(signal) : servers.askSentinels(signal));
    } catch (error) {
      servers.close();
      throw error;
    }
    if (servers.discovery)
      servers.timer = setInterval(() => void servers.refreshMasters(), servers.discovery.everyMs).unref();
    return servers;
  }

  /** How to connect to each master. */
  get masters(): ServerOptions[] {
    return this.map.masters.map((master) => this.optionsAt(master));
  }

  /** How to connect to the key's master, as far as it is known. */
  optionsFor(key: string): ServerOptions {
    const master = this.map.masterOf(key);
    if (!master) throw new Error(`no master has the slot of ${key}`);
    return this.optionsAt(master);
  }

  /** The keys to declare for a script that derives others from `key`. */
  scriptKeys(key: string): string[] {
    // While a slot moves, Redis runs a command only if all its declared keys exist. The second key never exists, so no
    // script runs during a move, where it would mistake a moved key for a lost one.
    return this.layout === 'cluster' ? [key, `${key}:absent`] : [key];
  }

  /** Calls `onMoved` once, when the key's master changes. Returns a function that unsubscribes. */
  onMasterChange(key: string, onMoved: () => void): () => void {
    const follower = { key, master: this.map.masterOf(key), onMoved };
    this.followers.add(follower);
    return () => void this.followers.delete(follower);
  }

  /** Asks the Sentinels or Cluster nodes where the masters are now. If none answers, the old map is kept. */
  refreshMasters(): Promise<void> {
    const take = (map: SlotMap): void => {
      this.map = map;
      for (const follower of [...this.followers]) {
        const [before, now] = [follower.master, map.masterOf(follower.key)];
        const moved = now && (!before || nameOf(before) !== nameOf(now));
        if (moved && this.followers.delete(follower)) follower.onMoved();
      }
    };
    this.refreshing ??= this.discovery
      ?.ask()
      .then(take, () => {})
      .finally(() => {
        this.refreshing = undefined;
      });
    return this.refreshing ?? Promise.resolve();
  }

  /** Checks once for each server that the user may do all that a job does with this key. */
  async checkPermissions(redis: Redis, server: string, key: string): Promise<void> {
    if (this.permitted.has(`${server} ${key}`)) return;
    await checkPermissions(redis, this.scriptKeys(key), this.shown);
    this.permitted.add(`${server} ${key}`);
  }

  /** The hash tags for a job's shards, by default one per master. The first is always `JOB:0`. */
  async tagsFor(job: string, count?: number): Promise<string[]> {
    await this.refreshMasters();
    if (this.map.masters.length === 0) throw this.noSlots();
    return this.map.tagsFor(job, count ?? this.map.masters.length);
  }

  close(): void {
    clearInterval(this.timer);
    this.discovery?.close();
    this.discovery = undefined;
  }

  private optionsAt(endpoint: Endpoint): ServerOptions {
    return { ...CONNECTION_OPTIONS, ...this.address.optionsFor(endpoint) };
  }

  /** Reads a server's INFO over a temporary connection. */
  private async probe(endpoint: Endpoint, signal?: AbortSignal): Promise<ServerInfo> {
    for (const deadline = performance.now() + BUSY_WAIT_MS; ; await sleep(250, undefined, { signal })) {
      await this.login.refresh();
      signal?.throwIfAborted();
      const redis = new Redis(this.optionsAt(endpoint));
      const disconnect = (): void => redis.disconnect();
      signal?.addEventListener('abort', disconnect, { once: true });
      try {
        return await handshake(redis);
      } catch (error) {
        if (!isBusy(error) || performance.now() > deadline) throw error;
      } finally {
        signal?.removeEventListener('abort', disconnect);
        disconnect();
      }
    }
  }

  /** Finds out from the first host that answers whether Redis is standalone or a Cluster, and maps its masters. */
  private async askSeeds(signal: AbortSignal): Promise<void> {
    const { hosts } = this.address;
    const racing = childOf(signal);
    const probes = hosts.map(async (seed) => ({ seed, ...(await this.probe(seed, racing.signal)) }));
    const { seed, field } = await Promise.any(probes)
      .catch(({ errors }: AggregateError) => Promise.reject(errors.find(isBadLogin) ?? errors[0]))
      .finally(() => racing.abort());
    if (field('sentinel_masters') !== undefined)
      throw this.refusal('is a Sentinel: give an address such as redis+sentinel://host:26379/mymaster');
    if (field('cluster_enabled') === '1') {
      this.layout = 'cluster';
      this.discovery = clusterDiscovery(this.address, [seed, ...hosts.filter((other) => other !== seed)]);
      this.map = await unlessAborted(this.discovery.ask(), signal);
      if (this.map.masters.length === 0) throw this.noSlots();
    } else if (hosts.length > 1) {
      throw this.refusal('is no Cluster, so its address must name one host, or Sentinels by redis+sentinel://');
    } else {
      this.map = SlotMap.of(seed);
    }
  }

  private async askSentinels(signal: AbortSignal): Promise<void> {
    this.layout = 'sentinel';
    this.discovery = sentinelDiscovery(this.address, this.address.masterName!);
    this.map = await unlessAborted(this.discovery.ask(), signal).catch((error: unknown) => {
      const refuse = (reason: string): never => {
        throw new SetupError(`The Sentinels at ${this.shown} ${reason}.`);
      };
      // Not a `SetupError`, so that the caller retries: the next credentials may be accepted.
      if (isBadLogin(error) && this.address.sentinelLogin.mayChange)
        throw new Error(this.address.sentinelLogin.explain('the Sentinels refuse the login'));
      if (isBadLogin(error)) refuse('refuse the login: check sentinelUsername and sentinelPassword in the address');
      if (/^ERR No such master/.test(messageOf(error))) refuse('watch no master of that name');
      if (/^ERR unknown command/.test(messageOf(error))) refuse('are Redis servers: check the ports');
      throw error;
    });
  }

  /** Checks every master. One that is down is skipped as long as another is usable, since links will wait for it. */
  private async checkMasters(): Promise<void> {
    for (const deadline = performance.now() + FAILOVER_WAIT_MS; ; await this.refreshMasters()) {
      const { masters } = this.map;
      const problems = await Promise.all(masters.map((master) => this.checkMaster(master)));
      if (problems.includes(undefined)) return;
      if (performance.now() > deadline)
        throw new Error(`it names the master ${nameOf(masters[0]!)}, but ${problems[0]}`);
      await sleep(100);
    }
  }

  /** Throws on a permanent problem. Returns a problem that a failover may solve, or undefined if there is none. */
  private async checkMaster(master: Endpoint): Promise<string | undefined> {
    const info = await this.probe(master).catch((error: Error) => {
      if (!this.discovery || isBadLogin(error) || isForbidden(error)) throw error;
      return error.message;
    });
    if (typeof info === 'string') return info;
    const reason = whyUnsupported(info);
    if (reason) throw this.refusal(this.discovery ? `has a master, ${nameOf(master)}, that ${reason}` : reason);
    for (const warning of warningsOf(info)) this.warnings.add(`Redis at ${this.shown} ${warning}.`);
    if (info.field('role') === 'master') return undefined;
    if (this.discovery) return 'that is a replica';
    throw this.refusal('is a replica, but a job needs its master');
  }

  private noSlots(): SetupError {
    return this.refusal('is a Cluster node that knows of no slots: create the Cluster first');
  }

  private refusal(reason: string): SetupError {
    return new SetupError(`Redis at ${this.shown} ${reason}.`);
  }
}
