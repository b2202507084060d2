import { once } from 'node:events';
import { mkdtemp, rm, symlink } from 'node:fs/promises';
import { connect, type Socket } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { createInterface } from 'node:readline';

/** A connection to a supervisor. Redis runs for as long as one is open. */
export interface SupervisorLink {
  url: string;
  /** Resolves when the connection has ended, for whatever reason. */
  closed: Promise<void>;
  /** Closes the connection. For the last user, this also waits until Redis has stopped. */
  release(): Promise<void>;
}

/** The lowest limit among operating systems. Node silently truncates a longer path. */
const MAX_SOCKET_PATH_BYTES = 103;
const GREETING_TIMEOUT_MS = 600_000;
const RELEASE_TIMEOUT_MS = 5000;
const DEAD_SOCKET_CODES = ['ENOENT', 'ECONNREFUSED', 'ECONNRESET', 'ENOTSOCK'];

/** Connects to a supervisor, and waits until its Redis is ready. `undefined` means that this supervisor has ended. */
export async function linkToSupervisor(
  folder: string,
  socketName: string,
  onRepair?: (what: string) => void,
): Promise<SupervisorLink | undefined> {
  const socket = await withShortPath(folder, socketName, tryConnect);
  if (!socket) return undefined;
  const closed = new Promise<void>((resolve) => (socket.closed ? resolve() : socket.once('close', () => resolve())));
  const greeting = await new Promise<{ url?: string; error?: string }>((resolve) => {
    socket.setTimeout(GREETING_TIMEOUT_MS, () => resolve({ error: 'it did not become ready' }));
    createInterface({ input: socket })
      .on('line', (line) => {
        const message = JSON.parse(line);
        if (message.repaired) onRepair?.(message.repaired);
        else resolve(message);
      })
      .on('error', () => {});
    void closed.then(() => resolve({}));
  });
  if (greeting.url === undefined) {
    socket.destroy();
    if (greeting.error !== undefined) throw new Error(greeting.error);
    return undefined;
  }
  socket.setTimeout(0).unref();
  return {
    url: greeting.url,
    closed,
    async release() {
      const timer = setTimeout(() => socket.destroy(), RELEASE_TIMEOUT_MS);
      socket.end();
      await closed;
      clearTimeout(timer);
    },
  };
}

async function tryConnect(path: string): Promise<Socket | undefined> {
  const socket = connect(path).on('error', () => {});
  try {
    await once(socket, 'connect');
    return socket;
  } catch (error) {
    if (DEAD_SOCKET_CODES.includes((error as NodeJS.ErrnoException).code ?? '')) return undefined;
    throw error;
  }
}

/** Gives `use` the socket's path, or a temporary symbolic link to it if the path is too long for a socket. */
async function withShortPath<T>(folder: string, name: string, use: (path: string) => Promise<T>): Promise<T> {
  const fits = (path: string): boolean => Buffer.byteLength(path) <= MAX_SOCKET_PATH_BYTES;
  if (fits(join(folder, name))) return use(join(folder, name));
  const linkFolder = await mkdtemp(join(fits(join(tmpdir(), 'keyloom-XXXXXX/s')) ? tmpdir() : '/tmp', 'keyloom-'));
  try {
    await symlink(join(folder, name), join(linkFolder, 's'));
    return await use(join(linkFolder, 's'));
  } finally {
    await rm(linkFolder, { recursive: true, force: true });
  }
}
