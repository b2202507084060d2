import { execFile } from 'node:child_process';
import { existsSync } from 'node:fs';
import { mkdir, mkdtemp, readdir, rename, rm, symlink } from 'node:fs/promises';
import { homedir } from 'node:os';
import { delimiter, isAbsolute, join } from 'node:path';
import { promisify } from 'node:util';
import { messageOf } from '../../base/describe.js';
import { SetupError } from '../../base/errors.js';
import type { Logger } from '../../base/log/log.js';

/** A Redis server that runs on this machine. */
export interface RedisBinary {
  path: string;
  /** Environment variables that the server needs besides this process's. */
  env: Record<string, string>;
}

const MIN_MAJOR_VERSION = 7;
const FETCH_TIMEOUT_MS = 600_000;
const DEBIAN_PACKAGES = ['redis-tools', 'libjemalloc2', 'liblzf1', 'libatomic1'];
const ADVICE =
  `install Redis ${MIN_MAJOR_VERSION} or later, or run "docker run -d -p 127.0.0.1:6379:6379 redis:7 --appendonly yes" ` +
  'and give the address redis://127.0.0.1:6379';

const run = promisify(execFile);

/** Takes Redis or Valkey from PATH or from the user's cache, and otherwise fetches it, without root. */
export async function redisBinary(log: Logger): Promise<RedisBinary> {
  const installed = await firstUsable([...onPath('redis-server'), ...onPath('valkey-server')]);
  if (installed) return installed;
  try {
    if (onPath('apt-get').length > 0) return await fromDebian(log);
    if (onPath('brew').length > 0) return await fromHomebrew(log);
  } catch (error) {
    throw new SetupError(`Redis is not installed and could not be fetched (${reasonOf(error)}): ${ADVICE}.`, {
      cause: error,
    });
  }
  throw new SetupError(`Redis is not installed: ${ADVICE}.`);
}

function onPath(program: string): string[] {
  const folders = (process.env.PATH ?? '').split(delimiter).filter(isAbsolute);
  return folders.map((folder) => join(folder, program)).filter((path) => existsSync(path));
}

async function firstUsable(paths: string[], env: Record<string, string> = {}): Promise<RedisBinary | undefined> {
  for (const path of paths) {
    const version = await majorVersion({ path, env }).catch(() => 0);
    if (version >= MIN_MAJOR_VERSION) return { path, env };
  }
  return undefined;
}

async function majorVersion({ path, env }: RedisBinary): Promise<number> {
  const { stdout } = await run(path, ['--version'], { env: { ...process.env, ...env }, timeout: 30_000 });
  return Number(/\bv=(\d+)\./.exec(stdout)?.[1] ?? 0);
}

async function fromHomebrew(log: Logger): Promise<RedisBinary> {
  const path = join((await run('brew', ['--prefix', 'redis'])).stdout.trim(), 'bin', 'redis-server');
  if (!existsSync(path)) {
    log.info('Redis is not installed: running "brew install redis", once.');
    await run('brew', ['install', 'redis'], { timeout: FETCH_TIMEOUT_MS, maxBuffer: 2 ** 26 });
  }
  return checked({ path, env: {} });
}

async function fromDebian(log: Logger): Promise<RedisBinary> {
  const xdgCache = process.env.XDG_CACHE_HOME ?? '';
  const cache = join(isAbsolute(xdgCache) ? xdgCache : join(homedir(), '.cache'), 'keyloom');
  const home = join(cache, `redis-${process.arch}`);
  if (existsSync(home)) {
    const cached = await unpackedIn(home)
      .then(checked)
      .catch(() => undefined);
    if (cached) return cached;
    await rm(home, { recursive: true, force: true });
  }

  log.info(`Redis is not installed: fetching the system's package into ${home}, once.`);
  await mkdir(cache, { recursive: true, mode: 0o700 });
  const work = await mkdtemp(join(cache, 'fetch-'));
  try {
    const root = await unpackDebianPackages(work);
    await checked(await unpackedIn(root));
    // The rename makes the cache appear atomically. If two processes fetch at once, the first one's copy stays.
    await rename(root, home).catch((error) => {
      if (!existsSync(home)) throw error;
    });
  } finally {
    await rm(work, { recursive: true, force: true });
  }
  return unpackedIn(home);
}

async function unpackDebianPackages(work: string): Promise<string> {
  const root = join(work, 'root');
  await mkdir(join(work, 'lists', 'partial'), { recursive: true });
  await mkdir(join(work, 'cache', 'archives', 'partial'), { recursive: true });
  const options = { cwd: work, timeout: FETCH_TIMEOUT_MS, env: { ...process.env, LC_ALL: 'C' } };
  const settings = [`Dir::State::Lists=${work}/lists`, `Dir::Cache=${work}/cache`, 'Acquire::Languages=none'];
  const apt = (...args: string[]) => run('apt-get', ['-qq', ...settings.flatMap((s) => ['-o', s]), ...args], options);
  // One broken package source fails the update, but the download may not need that source.
  const update = await apt('update').catch((error: unknown) => error);
  await apt('download', ...DEBIAN_PACKAGES).catch((error) => {
    throw update instanceof Error ? update : error;
  });
  for (const name of await readdir(work)) {
    if (name.endsWith('.deb')) await run('dpkg', ['-x', name, root], options);
  }
  // Debian ships one program, which acts as the server when it is called by this name.
  await symlink('redis-check-rdb', join(root, 'usr', 'bin', 'redis-server'));
  return root;
}

async function unpackedIn(root: string): Promise<RedisBinary> {
  const lib = join(root, 'usr', 'lib');
  const folders = (await readdir(lib)).map((name) => join(lib, name));
  return { path: join(root, 'usr', 'bin', 'redis-server'), env: { LD_LIBRARY_PATH: [lib, ...folders].join(':') } };
}

async function checked(binary: RedisBinary): Promise<RedisBinary> {
  const version = await majorVersion(binary);
  if (version < MIN_MAJOR_VERSION) throw new Error(`the system's package is version ${version}`);
  return binary;
}

/** The last line of a failed command's output, without the passwords that the addresses of package sources may hold. */
function reasonOf(error: unknown): string {
  const lastLine = messageOf(error).trim().split('\n').at(-1)!;
  return lastLine.replace(/\/\/\S*@/g, '//');
}
