import { randomUUID } from 'node:crypto';
import { access, constants, mkdir, open, readdir, readFile, rename, rm, rmdir, stat } from 'node:fs/promises';
import { dirname, join, resolve } from 'node:path';
import { messageOf } from '../../base/describe.js';
import { sizeOfPieces } from '../integrity.js';
import type { StoreBackend } from './store-backend.js';

const PARTIAL_SUFFIX = '.keyloom-partial';
const ABANDONED_AFTER_MS = 3_600_000;
/** A short age is safe: a writer that was merely slow finds its partial file gone, and writes it again. */
const ABANDONED_ON_FULL_DISK_AFTER_MS = 5000;
const PUT_ATTEMPTS = 10;

const REASONS: Record<string, string> = {
  EACCES: 'this user lacks the permission',
  EEXIST: 'a file is in the place of a folder',
  ENOTDIR: 'a file is in the place of a folder',
  EDQUOT: 'the disk quota is used up',
  ENOSPC: 'the disk is full',
  EROFS: 'the file system is read-only',
};

const codeOf = (error: unknown): string => (error as NodeJS.ErrnoException | undefined)?.code ?? '';

export const isDiskFull = (error: unknown): boolean => ['ENOSPC', 'EDQUOT'].includes(codeOf(error));

/** Stores each object as a file, written under a temporary name and then renamed. Processes may share the folder. */
export class FolderStore implements StoreBackend {
  readonly address: string;
  readonly description: string;

  constructor(folder: string) {
    this.address = resolve(folder);
    this.description = `the folder ${this.address}`;
  }

  reason(error: unknown): string {
    return REASONS[codeOf(error)] ?? messageOf(error);
  }

  async check(): Promise<void> {
    await makeFolder(this.address);
    await access(this.address, constants.R_OK | constants.W_OK | constants.X_OK);
  }

  async put(name: string, pieces: Uint8Array[], signal: AbortSignal): Promise<void> {
    const path = join(this.address, name);
    for (let attempt = 1; ; attempt++) {
      try {
        await makeFolder(dirname(path));
        await writeWhole(path, pieces, signal);
        break;
      } catch (error) {
        if (isDiskFull(error)) await removePartialsIn(dirname(path));
        // Retry if a concurrent delete has removed the folders just made, as it does with empty ones. A recursive mkdir
        // reports ENOTDIR if a parent vanishes meanwhile. If a file really is in the way, every attempt fails.
        if (!['ENOENT', 'ENOTDIR'].includes(codeOf(error)) || attempt === PUT_ATTEMPTS) throw error;
      }
    }
    // Another writer may have made one of these folders and not synced it yet.
    for (const folder of this.foldersAbove(name)) await syncFolder(folder);
    await syncFolder(this.address);
  }

  get(name: string, signal: AbortSignal): Promise<Buffer | undefined> {
    return readFile(join(this.address, name), { signal }).catch(unless('ENOENT', 'EISDIR'));
  }

  async list(folder: string, signal: AbortSignal): Promise<string[]> {
    const names: string[] = [];
    const folders = [folder];
    for (const current of folders) {
      signal.throwIfAborted();
      const entries = await readdir(join(this.address, current), { withFileTypes: true }).catch(unless('ENOENT'));
      for (const entry of entries ?? []) {
        const name = current + entry.name;
        if (entry.isDirectory()) folders.push(`${name}/`);
        else if (name.endsWith(PARTIAL_SUFFIX)) await removeIfOlder(join(this.address, name), ABANDONED_AFTER_MS);
        else names.push(name);
      }
    }
    return names;
  }

  async delete(names: string[], signal: AbortSignal): Promise<void> {
    for (const name of names) {
      signal.throwIfAborted();
      await rm(join(this.address, name), { force: true });
    }
    // Synced, so that after a power cut a manifest cannot return without the objects deleted after it.
    for (const folder of new Set(names.map((name) => dirname(join(this.address, name))))) await syncFolder(folder);
    const deepestFirst = [...new Set(names.flatMap((name) => this.foldersAbove(name)))].sort().reverse();
    for (const folder of deepestFirst) await rmdir(folder).catch(() => {});
  }

  async deleteUnfinished(folder: string): Promise<void> {
    const path = join(this.address, folder);
    for (const name of (await readdir(path).catch(unless('ENOENT'))) ?? [])
      if (name.endsWith(PARTIAL_SUFFIX)) await rm(join(path, name), { force: true });
  }

  close(): void {}

  /** The folders between an object and the store's own. */
  private foldersAbove(name: string): string[] {
    const parts = name.split('/').slice(0, -1);
    return parts.map((_, index) => join(this.address, ...parts.slice(0, index + 1)));
  }
}

function unless(...codes: string[]): (error: unknown) => undefined {
  return (error) => {
    if (!codes.includes(codeOf(error))) throw error;
  };
}

async function writeWhole(path: string, pieces: Uint8Array[], signal: AbortSignal): Promise<void> {
  const partial = join(dirname(path), `.${randomUUID()}${PARTIAL_SUFFIX}`);
  const file = await open(partial, 'wx');
  try {
    try {
      const { bytesWritten } = await file.writev(pieces);
      // A writev that fails midway returns a short count and no error. Writing the rest raises the error.
      if (bytesWritten < sizeOfPieces(pieces)) await file.writeFile(Buffer.concat(pieces).subarray(bytesWritten));
      await file.sync();
    } finally {
      await file.close();
    }
    signal.throwIfAborted();
    await rename(partial, path);
  } catch (error) {
    await rm(partial, { force: true });
    throw error;
  }
}

async function makeFolder(folder: string): Promise<void> {
  const firstMade = await mkdir(folder, { recursive: true });
  if (firstMade === undefined) return;
  for (let made = folder; made.length >= firstMade.length; made = dirname(made)) await syncFolder(dirname(made));
}

/** Makes a folder's entries durable, where the file system can. */
async function syncFolder(folder: string): Promise<void> {
  const handle = await open(folder, 'r').catch(unless('ENOENT', 'EISDIR', 'EACCES'));
  try {
    await handle?.sync().catch(unless('EINVAL', 'ENOTSUP', 'EPERM'));
  } finally {
    await handle?.close();
  }
}

async function removePartialsIn(folder: string): Promise<void> {
  const partials = (await readdir(folder).catch(() => [])).filter((name) => name.endsWith(PARTIAL_SUFFIX));
  for (const name of partials) await removeIfOlder(join(folder, name), ABANDONED_ON_FULL_DISK_AFTER_MS);
}

/** Removes a partial file that is old enough to be from a killed writer. Nothing else would ever delete it. */
async function removeIfOlder(partial: string, ageMs: number): Promise<void> {
  const stats = await stat(partial).catch(() => undefined);
  if (stats && Date.now() - stats.mtimeMs > ageMs) await rm(partial).catch(() => {});
}
