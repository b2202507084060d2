import { spawn } from 'node:child_process';
import { existsSync } from 'node:fs';
import { chmod, mkdir } from 'node:fs/promises';
import { join, resolve } from 'node:path';
import { messageOf } from '../../base/describe.js';
import { isSetupError, SetupError } from '../../base/errors.js';
import type { Logger } from '../../base/log/log.js';
import { highestClaim } from './claims.js';
import { redisBinary } from './redis-binary.js';
import { linkToKeeper, type SupervisorLink } from './supervisor-link.js';
import { SUPERVISOR_URL } from './supervisor-url.js';

/** A hold on a data folder's private Redis. It does not keep this process alive. */
export interface PrivateRedis {
  /** Contains the password. */
  readonly url: string;
  /** Gives the hold up, as the end of this process does too. Redis stops when the last hold is gone. */
  release(): Promise<void>;
}

const JOIN_ATTEMPTS = 20;

const redisFolder = (dataDir: string): string => resolve(dataDir, 'redis');

/** Starts the private Redis of `dataDir`, or joins the one that runs. */
export async function privateRedis(dataDir: string, log: Logger): Promise<PrivateRedis> {
  const folder = redisFolder(dataDir);
  let link = await joinOrStart(folder, log).catch((cause) => {
    throw cannotStart(folder, cause);
  });
  let released = false;
  let replacing: Promise<void> | undefined;

  // A keeper that is killed takes Redis with it. The next one brings it back at the same address.
  async function replaceKeeper(): Promise<void> {
    if (released) return;
    try {
      link = await joinOrStart(folder, log);
      watchKeeper();
    } catch (cause) {
      log.error(cannotStart(folder, cause).message);
    }
  }

  function watchKeeper(): void {
    void link.closed.then(() => {
      replacing = replaceKeeper();
    });
  }

  watchKeeper();
  return {
    url: link.url,
    async release() {
      released = true;
      await replacing;
      await link.release();
    },
  };
}

/** The address of the private Redis of `dataDir`, if it runs. Looking neither starts it nor keeps it running. */
export async function findPrivateRedis(dataDir: string): Promise<string | undefined> {
  const folder = redisFolder(dataDir);
  if (!hasPrivateRedis(dataDir)) return undefined;
  try {
    const { socket } = highestClaim(folder);
    const link = socket ? await linkToKeeper(folder, socket) : undefined;
    await link?.release();
    return link?.url;
  } catch (cause) {
    throw new SetupError(`The private Redis in ${folder} cannot be reached: ${messageOf(cause)}.`, { cause });
  }
}

/** Whether a private Redis has ever run in `dataDir`. */
export function hasPrivateRedis(dataDir: string): boolean {
  return existsSync(redisFolder(dataDir));
}

async function joinOrStart(folder: string, log: Logger): Promise<SupervisorLink> {
  if (process.platform === 'win32') {
    throw new SetupError('Redis does not run on Windows itself: use WSL, or give the address of a Redis.');
  }
  await mkdir(resolve(folder, '..'), { recursive: true });
  await mkdir(folder, { recursive: true, mode: 0o700 });
  await chmod(folder, 0o700);
  const warnOfRepair = (what: string): void => log.warn(`The private Redis ${what}.`);
  let started: StartedKeeper | undefined;
  try {
    for (let attempt = 0; attempt < JOIN_ATTEMPTS; attempt++) {
      const { number, socket } = highestClaim(folder);
      const link = socket ? await linkToKeeper(folder, socket, warnOfRepair) : undefined;
      if (link) return link;
      const failure = started?.dismiss();
      if (failure) throw new Error(failure);
      started = await startKeeper(folder, number + 1, log);
    }
    throw new Error('the process that looks after it keeps ending');
  } finally {
    started?.dismiss();
  }
}

interface StartedKeeper {
  /** Leaves the keeper to its users, and tells why it failed, if it did. */
  dismiss(): string | undefined;
}

/** Resolves when the new keeper has claimed the folder, has lost it to another, or has failed. */
async function startKeeper(folder: string, claimNumber: number, log: Logger): Promise<StartedKeeper> {
  const binary = await redisBinary(log);
  // The program goes through standard input (`-`), since its URL may hold all of its text. The title names it in `ps`.
  const nodeOptions = ['--title=keyloom-redis-supervisor', '--input-type=module', '-'];
  const keeper = spawn(process.execPath, [...nodeOptions, String(claimNumber), binary.path], {
    cwd: folder,
    env: { ...process.env, ...binary.env, NODE_OPTIONS: '' },
    // In a session of its own, out of reach of Ctrl-C, and holding none of this process's pipes open.
    detached: true,
    stdio: ['pipe', 'ignore', 'ignore', 'ipc'],
  });
  keeper.stdin?.on('error', () => {}).end(`import ${JSON.stringify(SUPERVISOR_URL.href)};`);
  let failure: string | undefined;
  await new Promise<void>((settled, reject) => {
    keeper.on('error', reject).on('disconnect', settled);
    keeper.on('message', (message: { error?: string }) => {
      failure = message.error;
      settled();
    });
  });
  keeper.unref();
  return {
    dismiss() {
      if (keeper.connected) keeper.disconnect();
      return failure;
    },
  };
}

function cannotStart(folder: string, cause: unknown): SetupError {
  if (isSetupError(cause)) return cause;
  const log = join(folder, 'redis.log');
  const reason = messageOf(cause).replace(/\.$/, '') + (existsSync(log) ? ` (see ${log})` : '');
  return new SetupError(`The private Redis in ${folder} could not start: ${reason}.`, { cause });
}
