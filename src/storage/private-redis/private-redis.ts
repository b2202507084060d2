/*
 * The storage/private-redis folder gives a job a Redis when the user names none. There is one server for each data
 * folder, shared by all the processes that use that folder, and it runs for as long as any of them does.
 *
 * The server is the child of a _supervisor_, a small detached Node process (`supervisor.js`). A process _holds_ the
 * server by keeping a connection to the supervisor's Unix socket open (`supervisor-link.ts`), so the operating system
 * releases the hold however the process ends. This file joins the running supervisor or starts one, with the server
 * that `redis-binary.ts` finds or fetches. The supervisor takes the folder's lock (`claims.js`), runs the server
 * (`redis-process.js`), and repairs its append-only file if need be (`repair.js`).
 *
 * - At most one supervisor, and so one server, writes a folder's files.
 * - The server stops when the last hold is released, and also when its supervisor is killed.
 * - The server comes back at the same port and password if it can, so that clients reconnect by themselves.
 * - Only the folder's owner can read the data, the password and the sockets.
 * - Processes of different releases may share a folder, so its file names and the supervisor's messages are stored
 *   formats.
 */
import { spawn } from 'node:child_process';
import { existsSync } from 'node:fs';
import { chmod, mkdir } from 'node:fs/promises';
import { join, resolve } from 'node:path';
import { messageOf } from '../../base/describe.js';
import { isSetupError, SetupError } from '../../base/errors.js';
import type { Logger } from '../../base/log/log.js';
import { highestClaim } from './claims.js';
import { redisBinary } from './redis-binary.js';
import { linkToSupervisor, type SupervisorLink } from './supervisor-link.js';
import { SUPERVISOR_URL } from './supervisor-url.js';

/** A hold on a data folder's private Redis. It does not keep this process alive. */
export interface PrivateRedis {
  /** Contains the password. */
  readonly url: string;
  /** Releases the hold, as the end of this process also does. Redis stops when the last hold is gone. */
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

  // A supervisor that is killed takes Redis with it. A new supervisor restarts Redis at the same address.
  async function replaceSupervisor(): Promise<void> {
    if (released) return;
    try {
      link = await joinOrStart(folder, log);
      watchSupervisor();
    } catch (cause) {
      log.error(cannotStart(folder, cause).message);
    }
  }

  function watchSupervisor(): void {
    void link.closed.then(() => {
      replacing = replaceSupervisor();
    });
  }

  watchSupervisor();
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
    const link = socket ? await linkToSupervisor(folder, socket) : undefined;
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
  let started: StartedSupervisor | undefined;
  try {
    for (let attempt = 0; attempt < JOIN_ATTEMPTS; attempt++) {
      const { number, socket } = highestClaim(folder);
      const link = socket ? await linkToSupervisor(folder, socket, warnOfRepair) : undefined;
      if (link) return link;
      const failure = started?.disconnect();
      if (failure) throw new Error(failure);
      started = await startSupervisor(folder, number + 1, log);
    }
    throw new Error('the process that looks after it keeps ending');
  } finally {
    started?.disconnect();
  }
}

interface StartedSupervisor {
  /**
   * Closes the IPC channel, which counts as a hold until then. Returns the supervisor's error, if it has reported one.
   */
  disconnect(): string | undefined;
}

/** Resolves when the new supervisor has claimed the folder, has lost the claim to another supervisor, or has failed. */
async function startSupervisor(folder: string, claimNumber: number, log: Logger): Promise<StartedSupervisor> {
  const binary = await redisBinary(log);
  // The program goes through standard input (`-`), since its URL may hold all of its text. The title names it in `ps`.
  const nodeOptions = ['--title=keyloom-redis-supervisor', '--input-type=module', '-'];
  const supervisor = spawn(process.execPath, [...nodeOptions, String(claimNumber), binary.path], {
    cwd: folder,
    env: { ...process.env, ...binary.env, NODE_OPTIONS: '' },
    // A session of its own keeps Ctrl-C from reaching it. It inherits no output pipe, which it would hold open.
    detached: true,
    stdio: ['pipe', 'ignore', 'ignore', 'ipc'],
  });
  supervisor.stdin?.on('error', () => {}).end(`import ${JSON.stringify(SUPERVISOR_URL.href)};`);
  let failure: string | undefined;
  await new Promise<void>((settled, reject) => {
    supervisor.on('error', reject).on('disconnect', settled);
    supervisor.on('message', (message: { error?: string }) => {
      failure = message.error;
      settled();
    });
  });
  supervisor.unref();
  return {
    disconnect() {
      if (supervisor.connected) supervisor.disconnect();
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
