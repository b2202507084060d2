/*
 * The connectors folder holds the built-in sources and sinks: `files`, `kafka`, `redis-streams`, `bullmq` and the
 * console sink. Each implements `Source` or `Sink` of the streams folder, as a user's own connector would.
 *
 * Every connector keeps these rules:
 * - A source returns each batch with the position that follows it, and can reopen a split at any such position.
 *   Positions are stored, so their property names never change.
 * - An exactly-once sink stores its position in the target system, atomically with the data, and fences earlier writers
 *   of its lane when it opens.
 * - A `SetupError` means that retrying cannot help, and stops the worker. After any other error, the worker closes the
 *   reader or writer and reopens it from the stored position.
 * - Input that cannot be decoded, and a record that cannot be encoded, become dead letters.
 *
 * This file holds what the Redis Streams and BullMQ connectors share: connecting to the user's Redis, classifying its
 * errors, and the Lua fragment that fences a stale reader or writer.
 */

import { Cluster, Redis } from 'ioredis';
import { messageOf } from '../base/describe.js';
import { isSetupError, SetupError } from '../base/errors.js';
import { Address, type RedisAddress } from '../storage/redis/address.js';
import type { Login } from '../storage/redis/login.js';
import {
  CONNECTION_OPTIONS,
  errorReplyOf,
  handshake,
  isBadLogin,
  isForbidden,
  isTooOld,
} from '../storage/redis/server-info.js';
import { Servers } from '../storage/redis/servers.js';
import { hashTagOf } from '../storage/redis/slots.js';

export type RedisClient = Redis | Cluster;

/** Redis's `timeout` setting for idle clients is in whole seconds. */
const PING_EVERY_MS = 1000;

/**
 * The Redis that a connector reads or writes, which need not be the one that holds the job. A dropped connection never
 * reconnects, so that the worker reopens the connector from its stored position.
 */
export class RedisEndpoint {
  private readonly address: Address;
  private hasAnswered = false;
  private hasLoggedIn = false;

  /** `what` names the connector in errors, such as `redisStreamSource('orders')`. */
  constructor(
    address: RedisAddress,
    readonly what: string,
  ) {
    this.address = new Address(address, (shown) => `The redis option of ${what} is ${shown}`);
  }

  /**
   * Runs `inspect` on a temporary connection. If this Redis has never answered, a failure to connect is taken for a
   * wrong address and throws a `SetupError`.
   */
  async check(signal: AbortSignal, inspect: (redis: RedisClient) => Promise<unknown>): Promise<void> {
    const redis = await this.connect(signal).catch((error: unknown) => {
      throw this.hasAnswered || signal.aborted ? error : new SetupError(messageOf(error));
    });
    await this.withExplainedErrors(() => inspect(redis)).finally(() => redis.disconnect());
  }

  /** Connects and calls `use`, whose result then owns the connection. If `use` throws, the connection is closed. */
  async open<R>(signal: AbortSignal, use: (redis: RedisClient) => Promise<R>): Promise<R> {
    const redis = withKeepAlive(await this.connect(signal), this.address.login);
    try {
      return await this.withExplainedErrors(() => untilAborted(redis, signal, () => use(redis)));
    } catch (error) {
      redis.disconnect();
      throw error;
    }
  }

  /** Runs `work`, and turns Redis errors that retrying cannot fix into a `SetupError`. */
  async withExplainedErrors<R>(work: () => Promise<R>): Promise<R> {
    try {
      return await work();
    } catch (error) {
      throw this.explainedError(error) ?? error;
    }
  }

  // Returns an error with a clearer message, or undefined to keep the original. `cause` is left out on purpose: ioredis
  // attaches the command to its errors, and an AUTH command holds the password.
  private explainedError(error: unknown): Error | undefined {
    const { shown, login } = this.address;
    const redis = `Redis at ${shown}`;
    // A login that worked before and whose token can change has probably expired, so a retry may succeed.
    if (isBadLogin(error) && this.hasLoggedIn && login.mayChange)
      return new Error(login.explain(`${this.what} cannot log in to ${redis} any more: ${errorReplyOf(error)}`));
    if (isBadLogin(error))
      return new SetupError(`${this.what} cannot log in to ${redis}: check the user and password.`);
    if (!isForbidden(error) && !/^(WRONGTYPE|CROSSSLOT|ERR DB index)/.test(messageOf(error))) return undefined;
    return new SetupError(`${this.what} was refused by ${redis}: ${errorReplyOf(error)}`);
  }

  private async connect(signal: AbortSignal): Promise<RedisClient> {
    let servers: Servers | undefined;
    try {
      servers = await Servers.find(this.address, signal);
      this.hasAnswered = true;
      const redis = await (servers.layout === 'cluster' ? connectToCluster : connectToMaster)(servers, signal);
      this.hasLoggedIn = true;
      return redis;
    } catch (error) {
      servers?.close();
      if (isSetupError(error)) throw new SetupError(`${this.what} cannot start. ${error.message}`);
      const unreached = `${this.what} cannot reach Redis at ${this.address.shown}: ${messageOf(error)}`;
      throw this.explainedError(error) ?? new Error(unreached);
    }
  }
}

/**
 * Pings and renews the login, so that a server or proxy does not close the connection as idle or expired. The same goes
 * for the duplicates that BullMQ makes for its blocking reads.
 */
function withKeepAlive(redis: RedisClient, login: Login): RedisClient {
  if (redis instanceof Cluster) redis.on('+node', (node: Redis) => login.keepLoggedIn(node));
  for (const node of redis instanceof Cluster ? redis.nodes() : [redis]) login.keepLoggedIn(node);
  const timer = setInterval(() => {
    for (const node of redis instanceof Cluster ? redis.nodes() : [redis]) {
      // An ACL error also resets the idle timeout, so the user needs no permission for PING.
      if (node.status === 'ready' && node.commandQueue.length === 0) node.ping().catch(() => {});
    }
  }, PING_EVERY_MS).unref();
  redis.once('end', () => clearInterval(timer));
  const duplicate = redis.duplicate.bind(redis) as (...args: unknown[]) => RedisClient;
  return Object.assign(redis, { duplicate: (...args: unknown[]) => withKeepAlive(duplicate(...args), login) });
}

async function connectToMaster(servers: Servers, signal: AbortSignal): Promise<Redis> {
  signal.throwIfAborted();
  const redis = new Redis(servers.optionsFor('')).once('end', () => servers.close());
  servers.onMasterChange('', () => redis.disconnect());
  const info = await untilAborted(redis, signal, () => handshake(redis));
  if (!isTooOld(info)) return redis;
  redis.disconnect();
  throw new SetupError(`It needs Redis 7 or later, but ${servers.shown} runs ${info.field('redis_version')}.`);
}

/** A connector's keys may be in any slot, and its scripts declare every key, so ioredis's Cluster client can route. */
async function connectToCluster(servers: Servers, signal: AbortSignal): Promise<Cluster> {
  const { masters } = servers;
  servers.close();
  const { username, password, tls } = masters[0]!;
  // All nodes get the same options. Without `servername`, each node's certificate is checked against its own host.
  if (tls && masters.some((master) => master.tls!.servername !== tls.servername)) tls.servername = undefined;
  const cluster = new Cluster(
    masters.map(({ host, port }) => ({ host, port })),
    {
      lazyConnect: true,
      clusterRetryStrategy: () => null,
      // Keep the host names: ioredis would replace them with IP addresses, which the certificates do not list.
      dnsLookup: (host, done) => done(null, host),
      redisOptions: { ...CONNECTION_OPTIONS, username, password, tls },
    },
  );
  // Each error also rejects the command that it concerns.
  cluster.on('error', () => {});
  await untilAborted(cluster, signal, () => cluster.connect()).catch((error: unknown) => {
    cluster.disconnect();
    throw error;
  });
  return cluster;
}

/** Runs `work`. If `signal` aborts meanwhile, disconnects `redis`, which rejects the commands that `work` awaits. */
export async function untilAborted<R>(redis: RedisClient, signal: AbortSignal, work: () => Promise<R>): Promise<R> {
  signal.throwIfAborted();
  const disconnect = (): void => redis.disconnect();
  signal.addEventListener('abort', disconnect);
  try {
    return await work();
  } finally {
    signal.removeEventListener('abort', disconnect);
  }
}

/** Whether the key has a Redis Cluster hash tag, a part in braces that alone decides its slot. */
export function hasHashTag(key: string): boolean {
  return hashTagOf(key) !== undefined;
}

/**
 * A Lua fragment that lets only the newest reader or writer go on. A script that includes it takes, as its first key, a
 * hash whose `owner` field holds the newest token, and the caller's token as its first argument.
 */
export const FENCE = `
local ownerHash, callerToken = KEYS[1], ARGV[1]
if redis.call('HGET', ownerHash, 'owner') ~= callerToken then
  return redis.error_reply('FENCED Another worker has taken over, or Redis has lost data.')
end`;
