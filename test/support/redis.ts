import { type ChildProcess, spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdir, mkdtemp, readFile, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { Redis } from 'ioredis';
import { type RedisBinary, redisBinary } from '../../src/embedded/redis-binary.js';
import { stderrLogger } from '../../src/log.js';
import { reservePort } from './ports.js';
import { tether, tetherFolder } from './tether.js';

export interface TestRedisOptions {
  /** More arguments for the server, such as `['--maxmemory', '10mb']`. */
  args?: string[];
  /** Turns the append-only file on, so that every acknowledged write survives `kill()`. */
  persist?: boolean;
}

export interface TestRedis {
  readonly url: string;
  readonly port: number;
  readonly dir: string;
  /** The running server's process id. */
  readonly pid: number;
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

let binary: Promise<RedisBinary> | undefined;

/** Starts a real Redis on a loopback port of its own. It ends with this process at the latest. */
export async function startRedis({ args = [], persist = false }: TestRedisOptions = {}): Promise<TestRedis> {
  const { port, release } = await reservePort();
  const url = `redis://127.0.0.1:${port}`;
  const dir = await mkdtemp(join(tmpdir(), 'keyloom-redis-'));
  const untether = tetherFolder(dir);
  const clients: Redis[] = [];
  const launch = () =>
    launchServer(dir, [
      ...['--port', String(port), '--bind', '127.0.0.1', '--save', '', '--hz', '100'],
      ...['--appendonly', persist ? 'yes' : 'no', '--appendfsync', 'no', ...args],
    ]);
  let server = await launch();

  async function kill(): Promise<void> {
    if (server.exitCode !== null || server.signalCode !== null) return;
    server.kill('SIGKILL');
    await once(server, 'exit');
  }

  function client(): Redis {
    const redis = new Redis(url, { retryStrategy: () => 20, maxRetriesPerRequest: null }).on('error', () => {});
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
    kill,
    client,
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

async function launchServer(cwd: string, args: string[]): Promise<ChildProcess> {
  binary ??= redisBinary(stderrLogger);
  const { path, env } = await binary;
  const server = tether(spawn(path, args, { cwd, env: { ...process.env, ...env }, stdio: ['ignore', 'pipe', 'pipe'] }));
  return new Promise((resolve, reject) => {
    let output = '';
    const read = (chunk: Buffer): void => {
      output = output.slice(-4000) + chunk;
      if (/ready to accept connections/i.test(output)) resolve(server);
    };
    server.stdout.on('data', read);
    server.stderr.on('data', read);
    server.once('error', reject).once('close', () => reject(new Error(`Redis did not start:\n${output}`)));
  });
}
