import { type ChildProcess, spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdir, mkdtemp, readFile, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { Redis } from 'ioredis';
import { stderrLogger } from '../../src/base/log/log.js';
import { redisBinary } from '../../src/storage/private-redis/redis-binary.js';
import { Address } from '../../src/storage/redis/address.js';
import type { TestCertificates } from './certificates.js';
import { newerServer } from './newer-servers.js';
import { reservePort } from './ports.js';
import { tether, tetherFolder } from './tether.js';

export interface TestRedisOptions {
  /** More arguments for the server, such as `['--maxmemory', '10mb']`. */
  args?: string[];
  /** Turns the append-only file on, so that every acknowledged write survives `kill()`. */
  persist?: boolean;
  /** Starts a Sentinel with these lines of configuration, and not a server that holds data. */
  sentinel?: string[];
  /** Speaks only TLS, and asks clients for a certificate. The `url` names these files. */
  tls?: TestCertificates;
}

export interface TestRedis {
  readonly url: string;
  readonly port: number;
  readonly dir: string;
  /** The running server's process id. */
  readonly pid: number;
  /** False between `kill()` and `restart()`. */
  readonly running: boolean;
  /** Sends one command on a connection of its own. It rejects if the server is down. */
  command<T = unknown>(name: string, ...args: (string | number | Buffer)[]): Promise<T>;
  /** Sends SIGKILL and waits for the end. */
  kill(): Promise<void>;
  /** Kills the server if it runs, and starts it on the same port with what is on disk, with nothing, or from a dump. */
  restart(options?: { data?: 'keep' | 'empty' | Buffer }): Promise<void>;
  /** The present data as an RDB file. */
  dump(): Promise<Buffer>;
  /** A new connection, which follows restarts and is closed by `stop()`. */
  client(): Redis;
  stop(): Promise<void>;
}

let program: ReturnType<typeof findProgram> | undefined;

/** Starts a real Redis on a loopback port of its own. It ends with this process at the latest. */
export async function startRedis(options: TestRedisOptions = {}): Promise<TestRedis> {
  const { args = [], persist = false, sentinel, tls } = options;
  const { port, release } = await reservePort();
  const url = tls ? `rediss://127.0.0.1:${port}?${new URLSearchParams({ ...tls })}` : `redis://127.0.0.1:${port}`;
  const access = new Address(url).optionsFor({ host: '127.0.0.1', port });
  const listening = tls
    ? [
        ...['--port', '0', '--tls-port', String(port), '--tls-replication', 'yes', '--tls-cluster', 'yes'],
        ...['--tls-ca-cert-file', tls.ca, '--tls-cert-file', tls.cert, '--tls-key-file', tls.key],
      ]
    : ['--port', String(port)];
  const dir = await mkdtemp(join(tmpdir(), 'keyloom-redis-'));
  const untether = tetherFolder(dir);
  const clients: Redis[] = [];
  if (sentinel) await writeFile(join(dir, 'sentinel.conf'), `${sentinel.join('\n')}\n`);
  const role = sentinel
    ? ['sentinel.conf', '--sentinel']
    : ['--save', '', '--hz', '100', '--appendonly', persist ? 'yes' : 'no', '--appendfsync', 'no'];
  const launch = () => launchServer(dir, [...role, ...listening, '--bind', '127.0.0.1', ...args]);
  let server = await launch();
  const isRunning = (): boolean => server.exitCode === null && server.signalCode === null;

  async function kill(): Promise<void> {
    if (!isRunning()) return;
    server.kill('SIGKILL');
    await once(server, 'exit');
  }

  function client(): Redis {
    const redis = new Redis({ ...access, retryStrategy: () => 20, maxRetriesPerRequest: null }).on('error', () => {});
    clients.push(redis);
    return redis;
  }

  async function withClient(use: (redis: Redis) => Promise<unknown>): Promise<void> {
    const redis = client();
    await use(redis).finally(() => redis.disconnect());
  }

  return {
    url,
    port,
    dir,
    get pid() {
      return server.pid!;
    },
    get running() {
      return isRunning();
    },
    kill,
    client,
    async command<T>(name: string, ...values: (string | number | Buffer)[]) {
      const redis = new Redis({ ...access, retryStrategy: () => null, enableReadyCheck: false, protocol: 2 });
      redis.on('error', () => {});
      return (await redis.call(name, ...values).finally(() => redis.disconnect())) as T;
    },
    async restart({ data = 'keep' } = {}) {
      await kill();
      if (data !== 'keep') {
        await rm(dir, { recursive: true, maxRetries: 5 });
        await mkdir(dir);
      }
      if (typeof data !== 'string') {
        await writeFile(join(dir, 'dump.rdb'), data);
        // With the append-only file on, Redis ignores a dump, but it does take one as that file.
        if (persist) await writeFile(join(dir, 'appendonly.aof'), data);
      }
      server = await launch();
    },
    async dump() {
      await withClient((redis) => redis.save());
      return readFile(join(dir, 'dump.rdb'));
    },
    async stop() {
      for (const redis of clients.splice(0)) redis.disconnect();
      await kill();
      await rm(dir, { recursive: true, force: true, maxRetries: 5 });
      untether();
      release();
    },
  };
}

/** `KEYLOOM_TEST_SERVER` may name `valkey` or `redis`, for Debian 13's. */
async function findProgram(): Promise<{ command: string[]; env: Record<string, string> }> {
  const newer = process.env.KEYLOOM_TEST_SERVER;
  if (newer) return { command: await newerServer(newer), env: {} };
  const { path, env } = await redisBinary(stderrLogger);
  return { command: [path], env };
}

async function launchServer(cwd: string, args: string[]): Promise<ChildProcess> {
  program ??= findProgram();
  const { command, env } = await program;
  const server = tether(
    spawn(command[0]!, [...command.slice(1), ...args], {
      cwd,
      env: { ...process.env, ...env },
      stdio: ['ignore', 'pipe', 'pipe'],
    }),
  );
  return new Promise((resolve, reject) => {
    let output = '';
    const read = (chunk: Buffer): void => {
      output = output.slice(-4000) + chunk;
      if (/ready to accept connections|Sentinel ID is/i.test(output)) resolve(server);
    };
    server.stdout.on('data', read);
    server.stderr.on('data', read);
    server.once('error', reject).once('close', () => reject(new Error(`Redis did not start:\n${output}`)));
  });
}
