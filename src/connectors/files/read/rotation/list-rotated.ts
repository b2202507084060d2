import type { Stats } from 'node:fs';
import { readlink, realpath, stat } from 'node:fs/promises';
import { basename, dirname, join, resolve } from 'node:path';
import { ifMissing } from '../../fs-errors.js';
import { namesIn } from './folder-names.js';
import { isRotatedName, stemOf, unnumbered } from './rotated-names.js';

/** A file that is, or may be, a rotated file of a followed log. */
export interface RotatedFile {
  path: string;
  stats: Stats;
}

/** Which files to list besides those with the usual names of rotated files. */
export interface ListOptions {
  /** The file with this inode, whatever its name. */
  inode?: number;
  /** Files such as `app.1.log`. */
  numbered?: boolean;
  /** The target that the followed name, a symbolic link, had when it was last read. */
  target?: string;
}

/** Linux's limit on a chain of symbolic links. */
const MAX_LINKS = 40;

/** The final target of a symbolic link, even if that target is missing. `undefined` if `path` is not a link. */
export async function targetOf(path: string): Promise<string | undefined> {
  let target: string | undefined;
  for (let links = 0; links < MAX_LINKS; links++) {
    const link = target ?? path;
    const text = await readlink(link).catch(() => undefined);
    if (text === undefined) break;
    const next = resolve(dirname(link), text);
    target = join(await realpath(dirname(next)).catch(() => dirname(next)), basename(next));
  }
  return target;
}

/**
 * Lists the rotated files of `path`, oldest first. If `path` is a symbolic link, they may also be beside its target.
 * Rotation renames several files one by one, so the folders are listed until two listings agree.
 */
export async function listRotatedFiles(path: string, search: ListOptions = {}): Promise<RotatedFile[]> {
  const summary = (found: RotatedFile[]): string =>
    found
      .map((file) => `${file.path}:${file.stats.ino}`)
      .sort()
      .join('/');
  for (let last = await listOnce(path, search); ; ) {
    const next = await listOnce(path, search);
    if (summary(next) === summary(last)) return next.sort(byAge);
    last = next;
  }
}

async function listOnce(path: string, search: ListOptions): Promise<RotatedFile[]> {
  const target = await targetOf(path);
  const paths = new Set(search.target && search.target !== target ? [search.target] : []);
  for (const live of new Set([path, target ?? path, search.target ?? path])) {
    for (const name of await namesBeside(live, search)) paths.add(join(dirname(live), name));
  }
  paths.delete(path);
  const found: RotatedFile[] = [];
  for (const each of paths) {
    const stats = await stat(each).catch(ifMissing);
    if (stats?.isFile()) found.push({ path: each, stats });
  }
  return found;
}

async function namesBeside(path: string, { inode, numbered }: ListOptions): Promise<string[]> {
  const [folder, live] = [dirname(path), basename(path)];
  const all = await namesIn(folder);
  const alike = new Set(all.startingWith(stemOf(live)));
  const rotated = [...alike].filter((name) => {
    // While both `x` and `x.gz` exist, the compressed file is still being written.
    if (name.endsWith('.gz') && alike.has(name.slice(0, -3))) return false;
    return name === `${live}.gz` || isRotatedName(name, live) || (numbered && unnumbered(join(folder, name)) === path);
  });
  const renamed = inode === undefined ? undefined : await all.withInode(inode);
  return renamed === undefined || renamed === live ? rotated : [...rotated, renamed];
}

/** Orders by modification time. For equal times, a higher index or an earlier date in the name is older. */
function byAge(a: RotatedFile, b: RotatedFile): number {
  const [first, second] = [a, b].map(({ path }) => /\.(\d{1,4})(?:\.[a-z]+)*$/i.exec(path)?.[1]);
  const byName = first && second ? Number(second) - Number(first) : a.path < b.path ? -1 : 1;
  return a.stats.mtimeMs - b.stats.mtimeMs || byName;
}
