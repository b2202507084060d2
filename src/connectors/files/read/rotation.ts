import type { Stats } from 'node:fs';
import { readlink, realpath, stat } from 'node:fs/promises';
import { basename, dirname, join, resolve } from 'node:path';
import { ifMissing } from '../fs-errors.js';
import { namesIn } from './folder-names.js';
import { isRotatedName, stemOf, unnumbered } from './rotated-names.js';

/** A file beside a followed one. */
export interface Neighbour {
  path: string;
  stats: Stats;
}

/** Which files count as neighbours, besides those with the names that rotation gives. */
export interface Search {
  /** The file with this inode, under whatever name. */
  inode?: number;
  /** Files such as `app.1.log`. */
  numbered?: boolean;
  /** What the followed name was a link to when it was last read. */
  target?: string;
}

/** As many as Linux follows. */
const MAX_LINKS = 40;

/** Where a link leads in the end, even if nothing is there at the moment; `undefined` for anything but a link. */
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
 * The rotated files of `path`, oldest first. If it is a link, they may also lie beside its target.
 * Rotation renames several files in turn, so the folders are listed until two listings agree.
 */
export async function neighboursOf(path: string, search: Search = {}): Promise<Neighbour[]> {
  const summary = (found: Neighbour[]): string =>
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

async function listOnce(path: string, search: Search): Promise<Neighbour[]> {
  const target = await targetOf(path);
  const paths = new Set(search.target && search.target !== target ? [search.target] : []);
  for (const live of new Set([path, target ?? path, search.target ?? path])) {
    for (const name of await namesBeside(live, search)) paths.add(join(dirname(live), name));
  }
  paths.delete(path);
  const found: Neighbour[] = [];
  for (const each of paths) {
    const stats = await stat(each).catch(ifMissing);
    if (stats?.isFile()) found.push({ path: each, stats });
  }
  return found;
}

async function namesBeside(path: string, { inode, numbered }: Search): Promise<string[]> {
  const [folder, live] = [dirname(path), basename(path)];
  const all = await namesIn(folder);
  const alike = new Set(all.startingWith(stemOf(live)));
  const rotated = [...alike].filter((name) => {
    // While both are there, the compressed file is still being written.
    if (name.endsWith('.gz') && alike.has(name.slice(0, -3))) return false;
    return name === `${live}.gz` || isRotatedName(name, live) || (numbered && unnumbered(join(folder, name)) === path);
  });
  const renamed = inode === undefined ? undefined : await all.withInode(inode);
  return renamed === undefined || renamed === live ? rotated : [...rotated, renamed];
}

/** By last write. Within one tick of the file system's clock, a higher index or an earlier date is older. */
function byAge(a: Neighbour, b: Neighbour): number {
  const [first, second] = [a, b].map(({ path }) => /\.(\d{1,4})(?:\.[a-z]+)*$/i.exec(path)?.[1]);
  const byName = first && second ? Number(second) - Number(first) : a.path < b.path ? -1 : 1;
  return a.stats.mtimeMs - b.stats.mtimeMs || byName;
}
