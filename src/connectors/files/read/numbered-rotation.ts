import { stat } from 'node:fs/promises';
import { ifMissing } from '../fs-errors.js';
import type { Reading } from './file-cursor.js';
import { holds } from './open-file.js';
import { committedPosition, type FilePosition } from './position.js';
import { logsRotatedTo, unnumbered } from './rotated-names.js';
import { type Neighbour, neighboursOf } from './rotation.js';

/**
 * `app.1.log` may be a rotated file of `app.log`, or another writer's log, and its name does not tell which. So it is a
 * split of its own until a file that was being read under one of these names turns up under another. From then on the
 * split of `app.log` reads all such files, and the other splits end with the file that they have begun.
 */
export interface NumberedFiles {
  /** Oldest first. `reader` is the split that has begun the file. */
  files: (Neighbour & { reader?: string })[];
  /** Whether any of them has moved from the name under which it was begun. */
  rotated: boolean;
}

export async function numberedNeighbours(live: string): Promise<Neighbour[]> {
  const all = await neighboursOf(live, { numbered: true });
  return all.filter(({ path }) => unnumbered(path) === live && !logsRotatedTo(path).includes(live));
}

/** Finds out which split has begun each numbered file. `own` is the position of `live`. */
export async function traceNumbered(
  live: string,
  own: FilePosition | undefined,
  reading: Reading<unknown>,
): Promise<NumberedFiles> {
  const files: NumberedFiles['files'] = await numberedNeighbours(live);
  const positions = new Map([[live, own]]);
  for (const { path } of files) positions.set(path, await committedPosition(reading, path));
  const strays: [split: string, position: FilePosition][] = [];
  for (const [split, position] of positions) {
    if (!position?.bookmark) continue;
    const sameFile = (await stat(split).catch(ifMissing))?.ino === position.inode;
    const file = files.find(({ path }) => path === split);
    if (!sameFile || !(await holds(split, position.bookmark, reading))) strays.push([split, position]);
    else if (file) file.reader = split;
  }
  let rotated = false;
  for (const [split, { bookmark, inode }] of strays) {
    const free = files.filter(({ reader }) => reader === undefined);
    const renamed = free.filter(({ stats }) => stats.ino === inode);
    // Content alone may be no more than a shared header, so a copy counts only if there is no likelier one.
    const likelier = [split, ...(await neighboursOf(split, { inode })).map(({ path }) => path)];
    const holder = async (paths: string[]): Promise<string | undefined> => {
      for (const path of paths) if (await holds(path, bookmark!, reading)) return path;
      return undefined;
    };
    const found = await holder([...renamed.map(({ path }) => path), ...likelier, ...free.map(({ path }) => path)]);
    const file = free.find(({ path }) => path === found);
    if (file) file.reader = split;
    rotated ||= file !== undefined && found !== split;
  }
  return { files, rotated };
}

/** Whether the split of `live` reads its numbered files, or is about to find that it must. */
export async function rotatesByNumber(live: string, reading: Reading<unknown>): Promise<boolean> {
  const before = await committedPosition(reading, live);
  if (!before) return false;
  if (before.history?.numbered || (await traceNumbered(live, before, reading)).rotated) return true;
  // Its reader may have moved on meanwhile.
  return (await committedPosition(reading, live))?.history?.numbered ?? false;
}

/** Whether this split has a numbered name, and the files that come to bear it belong to the log without the number. */
export async function isNumberedCopy(reading: Reading<unknown>): Promise<boolean> {
  const live = unnumbered(reading.split);
  return live !== undefined && rotatesByNumber(live, reading);
}

/** Whether the files that come to bear this split's name, after the one that it has begun, are read by another split. */
export async function isSuperseded(reading: Reading<unknown>): Promise<boolean> {
  for (const live of logsRotatedTo(reading.split)) {
    const { history, gone, superseded } = (await committedPosition(reading, live)) ?? {};
    if (history && !gone && !superseded) return (await neighboursOf(reading.split)).length === 0;
  }
  return isNumberedCopy(reading);
}
