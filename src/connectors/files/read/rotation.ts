import type { Stats } from 'node:fs';
import { readdir, stat } from 'node:fs/promises';
import { basename, dirname, extname, join } from 'node:path';
import { ifMissing } from '../fs-errors.js';

/** A file beside a followed one. */
export interface Neighbour {
  path: string;
  stats: Stats;
  /** Whether its name is one that log rotation gives to the followed file. */
  rotated: boolean;
}

const SUFFIX = /^(.+?)[._-](?:\d[\dT._-]*|old)(?:\.gz)?$/;

/** `app.log` for `app.log.1`, `app.log.2.gz` or `app.log-20250131`; otherwise the path as it is. */
export function liveNameOf(path: string): string {
  const live = /^(.+\.[a-z]+)[._-](?:\d[\dT._-]*|old)(?:\.gz)?$/i.exec(basename(path))?.[1];
  return live ? join(dirname(path), live) : path;
}

function isRotatedName(name: string, live: string): boolean {
  if (name.startsWith(live) && SUFFIX.exec(`x${name.slice(live.length)}`)?.[1] === 'x') return true;
  // A number before the extension is as likely to name an unrelated file, so only a date counts there.
  const extension = extname(live);
  const stem = live.slice(0, live.length - extension.length);
  const plain = name.replace(/\.gz$/, '');
  const middle =
    plain.startsWith(stem) && plain.endsWith(extension)
      ? plain.slice(stem.length, plain.length - extension.length)
      : '';
  return /^[._-]\d{4}-?\d\d-?\d\d[\dT._-]*$/.test(middle);
}

/**
 * The rotated files of `path`, oldest first, and the file with the given inode under whatever name it has now.
 * Rotation renames several files in turn, so the folder is listed until two listings agree.
 */
export async function neighboursOf(path: string, inode: number | undefined): Promise<Neighbour[]> {
  const summary = (found: Neighbour[]): string =>
    found
      .map((file) => `${file.path}:${file.stats.ino}`)
      .sort()
      .join('/');
  for (let last = await listOnce(path, inode); ; ) {
    const next = await listOnce(path, inode);
    if (summary(next) === summary(last)) return next.sort(byAge);
    last = next;
  }
}

async function listOnce(path: string, inode: number | undefined): Promise<Neighbour[]> {
  const [folder, live] = [dirname(path), basename(path)];
  const names = new Set(await readdir(folder).catch(ifMissing));
  const found: Neighbour[] = [];
  for (const name of names) {
    // While both are there, the compressed file is still being written.
    if (name === live || (name.endsWith('.gz') && names.has(name.slice(0, -3)))) continue;
    const rotated = isRotatedName(name, live);
    if (!rotated && inode === undefined) continue;
    const stats = await stat(join(folder, name)).catch((error) => (rotated ? ifMissing(error) : undefined));
    if (stats?.isFile() && (rotated || stats.ino === inode)) found.push({ path: join(folder, name), stats, rotated });
  }
  return found;
}

/** By last write. Within one tick of the file system's clock, a higher index or an earlier date is older. */
function byAge(a: Neighbour, b: Neighbour): number {
  const [first, second] = [a, b].map(({ path }) => /\.(\d{1,4})(?:\.gz)?$/.exec(path)?.[1]);
  const byName = first && second ? Number(second) - Number(first) : a.path < b.path ? -1 : 1;
  return a.stats.mtimeMs - b.stats.mtimeMs || byName;
}
