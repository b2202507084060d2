import { Cluster, Redis } from 'ioredis';
import { messageOf, show, withoutCredentials } from '../describe.js';
import { SetupError } from '../errors.js';
import { CONNECTION_OPTIONS, greet } from '../redis/server.js';

export type RedisClient = Redis | Cluster;

/**
 * The Redis that a connector reads or writes, which need not be the one that holds the job. A connection that drops
 * stays closed, so that the engine reopens the connector from a position it can trust.
 */
export class RedisEndpoint {
  private readonly shown: string;
  private reached = false;

  /** `what` names the connector in errors, such as `redisStreamSource('orders')`. */
  constructor(
    private readonly address: string,
    readonly what: string,
  ) {
    const isText = typeof address === 'string';
    this.shown = isText ? withoutCredentials(address) : '';
    if (!isText || !/^rediss?:\/\/[^/]/.test(address) || !URL.canParse(address)) {
      const given = isText ? show(this.shown) : address === undefined ? 'missing' : 'not text';
      throw new SetupError(`The redis option of ${what} is ${given}: give an address such as 'redis://host:6379'.`);
    }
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
    const redis = await this.connect(signal);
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
  private refusal(error: unknown): SetupError | undefined {
    const message = messageOf(error).replace(/ script: [0-9a-f]{40}.*/s, '');
    if (/^(WRONGPASS|NOAUTH|ERR AUTH|ERR invalid password)/.test(message)) {
      return new SetupError(`${this.what} cannot log in to Redis at ${this.shown}: check the user and password.`);
    }
    if (/^(NOPERM|WRONGTYPE|CROSSSLOT|ERR DB index|ERR ACL|ERR The user executing)/.test(message)) {
      return new SetupError(`${this.what} was refused by Redis at ${this.shown}: ${message}`);
    }
    return undefined;
  }

  private async connect(signal: AbortSignal): Promise<RedisClient> {
    const node = new Redis(this.address, CONNECTION_OPTIONS);
    const { field } = await this.reach(node, signal, () => greet(node));
    this.reached = true;
    const version = field('redis_version') ?? '';
    if (Number.parseInt(version, 10) < 7) {
      node.disconnect();
      throw new SetupError(`${this.what} needs Redis 7 or later, but ${this.shown} runs ${version}.`);
    }
    if (field('cluster_enabled') !== '1') return node;

    node.disconnect();
    const { host, port, username, password, tls } = node.options;
    const cluster = new Cluster([{ host, port }], {
      lazyConnect: true,
      clusterRetryStrategy: () => null,
      redisOptions: { ...CONNECTION_OPTIONS, username, password, tls },
    });
    // Errors reach the commands that they concern.
    cluster.on('error', () => {});
    await this.reach(cluster, signal, () => cluster.connect());
    return cluster;
  }

  private async reach<R>(redis: RedisClient, signal: AbortSignal, handshake: () => Promise<R>): Promise<R> {
    try {
      return await untilAborted(redis, signal, handshake);
    } catch (error) {
      redis.disconnect();
      throw this.refusal(error) ?? new Error(`${this.what} cannot reach Redis at ${this.shown}: ${messageOf(error)}`);
    }
  }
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
  return /^[^{]*\{[^}]+\}/.test(key);
}

/**
 * The start of a script that only the newest opener may run. `KEYS[1]` is a hash whose `owner` field holds
 * that opener's token, and `ARGV[1]` is the caller's.
 */
export const FENCE = `
if redis.call('HGET', KEYS[1], 'owner') ~= ARGV[1] then
  return redis.error_reply('FENCED Another worker has taken over, or Redis has lost data.')
end`;
