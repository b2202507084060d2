import { readdir, stat } from 'node:fs/promises';
import { join } from 'node:path';
import { ifMissing } from '../fs-errors.js';

/** The names in a folder at one moment. */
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

  /** The name of the file with this inode. Files that cannot be looked at are left out. */
  async withInode(inode: number): Promise<string | undefined> {
    this.inodes ??= (async () => {
      const found = await Promise.all(this.sorted.map((name) => stat(join(this.folder, name)).catch(() => undefined)));
      return new Map(found.flatMap((stats, at) => (stats?.isFile() ? [[stats.ino, this.sorted[at]!]] : [])));
    })();
    return (await this.inodes).get(inode);
  }
}

/** By folder: the listing under way, and the one that follows it. */
const listings = new Map<string, { running: Promise<FolderNames>; next?: Promise<FolderNames> }>();

/**
 * Lists a folder as it is now or later. Each followed file looks for rotated ones beside it, so those that ask together
 * share one listing, or a folder of many files would cost the square of their number.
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
  const under = listings.get(folder);
  if (!under) return start();
  under.next ??= under.running.then(start, start);
  return under.next;
}
