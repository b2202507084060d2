import { readdir, stat } from 'node:fs/promises';
import { join } from 'node:path';
import { ifMissing } from '../../fs-errors.js';

/** A snapshot of the names in a folder. */
export class FolderNames {
  private inodes: Promise<Map<number, string>> | undefined;

  constructor(
    private readonly folder: string,
    private readonly sorted: string[],
  ) {}

  startingWith(prefix: string): string[] {
    const { sorted } = this;
    let [first, end] = [0, sorted.length];
    while (first < end) {
      const middle = (first + end) >> 1;
      if (sorted[middle]! < prefix) first = middle + 1;
      else end = middle;
    }
    while (sorted[end]?.startsWith(prefix)) end++;
    return sorted.slice(first, end);
  }

  /** The name of the file with this inode. Files for which `stat` fails are ignored. */
  async withInode(inode: number): Promise<string | undefined> {
    this.inodes ??= (async () => {
      const found = await Promise.all(this.sorted.map((name) => stat(join(this.folder, name)).catch(() => undefined)));
      return new Map(found.flatMap((stats, at) => (stats?.isFile() ? [[stats.ino, this.sorted[at]!]] : [])));
    })();
    return (await this.inodes).get(inode);
  }
}

/** For each folder, the listing in progress and the one queued after it. */
const listings = new Map<string, { running: Promise<FolderNames>; next?: Promise<FolderNames> }>();

/**
 * Lists a folder, starting no earlier than this call. Each followed file looks for its rotated files, so concurrent
 * callers share one listing. Otherwise the cost would be quadratic in the number of files.
 */
export function namesIn(folder: string): Promise<FolderNames> {
  const start = (): Promise<FolderNames> => {
    const running = readdir(folder)
      .catch(ifMissing)
      .then((names = []) => new FolderNames(folder, names.sort()))
      .finally(() => {
        if (!listings.get(folder)?.next) listings.delete(folder);
      });
    listings.set(folder, { running });
    return running;
  };
  const current = listings.get(folder);
  if (!current) return start();
  current.next ??= current.running.then(start, start);
  return current.next;
}
