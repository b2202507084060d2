import { Cluster, Redis } from 'ioredis';
import { messageOf } from '../base/describe.js';
import { isSetupError, SetupError } from '../base/errors.js';
import { Address, type RedisAddress } from '../storage/redis/address.js';
import type { Login } from '../storage/redis/login.js';
import { CONNECTION_OPTIONS, greet, isBadLogin, isForbidden, isTooOld, replyOf } from '../storage/redis/server.js';
import { Servers } from '../storage/redis/servers.js';
import { hashTagOf } from '../storage/redis/slots.js';

export type RedisClient = Redis | Cluster;

/** Redis's `timeout` for idle clients is in whole seconds. */
const PING_EVERY_MS = 1000;

/**
 * The Redis that a connector reads or writes, which need not be the one that holds the job. A connection that drops
 * stays closed, so that the engine reopens the connector from a position it can trust.
 */
export class RedisEndpoint {
  private readonly address: Address;
  private reached = false;
  private hasLoggedIn = false;

  /** `what` names the connector in errors, such as `redisStreamSource('orders')`. */
  constructor(
    address: RedisAddress,
    readonly what: string,
  ) {
    this.address = new Address(address, (shown) => `The redis option of ${what} is ${shown}`);
  }

  /** Runs `inspect` when a worker starts. A Redis that has never answered counts as a wrong address. */
  async check(signal: AbortSignal, inspect: (redis: RedisClient) => Promise<unknown>): Promise<void> {
    const redis = await this.connect(signal).catch((error: unknown) => {
      throw this.reached || signal.aborted ? error : new SetupError(messageOf(error));
    });
    await this.explaining(() => inspect(redis)).finally(() => redis.disconnect());
  }

  /** Connects, and hands the connection to what `use` returns. It is closed here only if `use` fails. */
  async open<R>(signal: AbortSignal, use: (redis: RedisClient) => Promise<R>): Promise<R> {
    const redis = keptOpen(await this.connect(signal), this.address.login);
    try {
      return await this.explaining(() => untilAborted(redis, signal, () => use(redis)));
    } catch (error) {
      redis.disconnect();
      throw error;
    }
  }

  /** Runs commands, and turns the refusals that waiting will not cure into a `SetupError`. */
  async explaining<R>(work: () => Promise<R>): Promise<R> {
    try {
      return await work();
    } catch (error) {
      throw this.refusal(error) ?? error;
    }
  }

  // The cause is left out on purpose: ioredis attaches the command to its errors, and that of AUTH holds the password.
  private refusal(error: unknown): Error | undefined {
    const { shown, login } = this.address;
    const redis = `Redis at ${shown}`;
    // The token has expired, and the next one may be accepted.
    if (isBadLogin(error) && this.hasLoggedIn && login.mayChange)
      return new Error(login.explain(`${this.what} cannot log in to ${redis} any more: ${replyOf(error)}`));
    if (isBadLogin(error))
      return new SetupError(`${this.what} cannot log in to ${redis}: check the user and password.`);
    if (!isForbidden(error) && !/^(WRONGTYPE|CROSSSLOT|ERR DB index)/.test(messageOf(error))) return undefined;
    return new SetupError(`${this.what} was refused by ${redis}: ${replyOf(error)}`);
  }

  private async connect(signal: AbortSignal): Promise<RedisClient> {
    let servers: Servers | undefined;
    try {
      servers = await Servers.find(this.address, signal);
      this.reached = true;
      const redis = await (servers.layout === 'cluster' ? connectToCluster : connectToMaster)(servers, signal);
      this.hasLoggedIn = true;
      return redis;
    } catch (error) {
      servers?.close();
      if (isSetupError(error)) throw new SetupError(`${this.what} cannot start. ${error.message}`);
      const unreached = `${this.what} cannot reach Redis at ${this.address.shown}: ${messageOf(error)}`;
      throw this.refusal(error) ?? new Error(unreached);
    }
  }
}

/**
 * Keeps a server or proxy from closing a connection because it is idle or its token has expired, and likewise the copies
 * that BullMQ makes for its blocking reads.
 */
function keptOpen(redis: RedisClient, login: Login): RedisClient {
  if (redis instanceof Cluster) redis.on('+node', (node: Redis) => login.keepLoggedIn(node));
  for (const node of redis instanceof Cluster ? redis.nodes() : [redis]) login.keepLoggedIn(node);
  const timer = setInterval(() => {
    for (const node of redis instanceof Cluster ? redis.nodes() : [redis]) {
      // A refusal counts as traffic too, so this takes no permission.
      if (node.status === 'ready' && node.commandQueue.length === 0) node.ping().catch(() => {});
    }
  }, PING_EVERY_MS).unref();
  redis.once('end', () => clearInterval(timer));
  const duplicate = redis.duplicate.bind(redis) as (...args: unknown[]) => RedisClient;
  return Object.assign(redis, { duplicate: (...args: unknown[]) => keptOpen(duplicate(...args), login) });
}

async function connectToMaster(servers: Servers, signal: AbortSignal): Promise<Redis> {
  signal.throwIfAborted();
  const redis = new Redis(servers.optionsFor('')).once('end', () => servers.close());
  servers.follow('', () => redis.disconnect());
  const info = await untilAborted(redis, signal, () => greet(redis));
  if (!isTooOld(info)) return redis;
  redis.disconnect();
  throw new SetupError(`It needs Redis 7 or later, but ${servers.shown} runs ${info.field('redis_version')}.`);
}

/** A connector's keys may lie in any slot, and its scripts declare them all, so ioredis can do the routing. */
async function connectToCluster(servers: Servers, signal: AbortSignal): Promise<Cluster> {
  const { masters } = servers;
  servers.close();
  const { username, password, tls } = masters[0]!;
  // All nodes get the same options. Without a name, each certificate is checked against its own host.
  if (tls && masters.some((master) => master.tls!.servername !== tls.servername)) tls.servername = undefined;
  const cluster = new Cluster(
    masters.map(({ host, port }) => ({ host, port })),
    {
      lazyConnect: true,
      clusterRetryStrategy: () => null,
      // Certificates bear names, which ioredis would replace with their addresses.
      dnsLookup: (host, done) => done(null, host),
      redisOptions: { ...CONNECTION_OPTIONS, username, password, tls },
    },
  );
  // Errors reach the commands that they concern.
  cluster.on('error', () => {});
  await untilAborted(cluster, signal, () => cluster.connect()).catch((error: unknown) => {
    cluster.disconnect();
    throw error;
  });
  return cluster;
}

/** Ends `work` early by dropping the connection that it waits on. */
export async function untilAborted<R>(redis: RedisClient, signal: AbortSignal, work: () => Promise<R>): Promise<R> {
  signal.throwIfAborted();
  const drop = (): void => redis.disconnect();
  signal.addEventListener('abort', drop);
  try {
    return await work();
  } finally {
    signal.removeEventListener('abort', drop);
  }
}

/** Whether Redis Cluster places this key by a part of its name in braces. */
export function hasHashTag(key: string): boolean {
  return hashTagOf(key) !== undefined;
}

/**
 * The start of a script that only the newest opener may run. `KEYS[1]` is a hash whose `owner` field holds
 * that opener's token, and `ARGV[1]` is the caller's.
 */
export const FENCE = `
if redis.call('HGET', KEYS[1], 'owner') ~= ARGV[1] then
  return redis.error_reply('FENCED Another worker has taken over, or Redis has lost data.')
end`;
