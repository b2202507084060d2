import { stat } from 'node:fs/promises';
import { ifMissing } from '../../fs-errors.js';
import type { ReadContext } from '../file-cursor.js';
import { committedPosition, type FilePosition } from '../position.js';
import { listRotatedFiles, type RotatedFile } from './list-rotated.js';
import { matchesResumePoint } from './open-file.js';
import { logsRotatedTo, unnumbered } from './rotated-names.js';

/**
 * The numbered files beside a log. `app.1.log` may be a rotated file of `app.log` or another writer's log, and the name
 * does not tell which. So each is a split of its own, until a file that was being read under one of these names appears
 * under another. From then on the split of `app.log` reads all numbered files, and each other split ends after its
 * current file.
 */
export interface NumberedFiles {
  /** Oldest first. `reader` is the split that has started to read the file, if any. */
  files: (RotatedFile & { reader?: string })[];
  /** Whether any of the files has been renamed since its split started to read it. */
  rotated: boolean;
}

export async function listNumberedFiles(live: string): Promise<RotatedFile[]> {
  const all = await listRotatedFiles(live, { numbered: true });
  return all.filter(({ path }) => unnumbered(path) === live && !logsRotatedTo(path).includes(live));
}

/** Finds out which split has started to read each numbered file. `own` is the position of the split `live`. */
export async function traceNumbered(
  live: string,
  own: FilePosition | undefined,
  readContext: ReadContext<unknown>,
): Promise<NumberedFiles> {
  const files: NumberedFiles['files'] = await listNumberedFiles(live);
  const positions = new Map([[live, own]]);
  for (const { path } of files) positions.set(path, await committedPosition(readContext, path));
  const moved: [split: string, position: FilePosition][] = [];
  for (const [split, position] of positions) {
    if (!position?.bookmark) continue;
    const sameFile = (await stat(split).catch(ifMissing))?.ino === position.inode;
    const file = files.find(({ path }) => path === split);
    if (!sameFile || !(await matchesResumePoint(split, position.bookmark, readContext))) moved.push([split, position]);
    else if (file) file.reader = split;
  }
  let rotated = false;
  for (const [split, { bookmark: resumePoint, inode }] of moved) {
    const unclaimed = files.filter(({ reader }) => reader === undefined);
    const renamed = unclaimed.filter(({ stats }) => stats.ino === inode);
    // Matching content may be just a shared header, so try the likeliest files first: a numbered file with the same
    // inode, then the split's own files, and only then other numbered files.
    const likelier = [split, ...(await listRotatedFiles(split, { inode })).map(({ path }) => path)];
    const firstMatching = async (paths: string[]): Promise<string | undefined> => {
      for (const path of paths) if (await matchesResumePoint(path, resumePoint!, readContext)) return path;
      return undefined;
    };
    const found = await firstMatching([
      ...renamed.map(({ path }) => path),
      ...likelier,
      ...unclaimed.map(({ path }) => path),
    ]);
    const file = unclaimed.find(({ path }) => path === found);
    if (file) file.reader = split;
    rotated ||= file !== undefined && found !== split;
  }
  return { files, rotated };
}

/** Whether the split `live` reads its numbered files, or is about to detect that it must. */
export async function rotatesByNumber(live: string, readContext: ReadContext<unknown>): Promise<boolean> {
  const before = await committedPosition(readContext, live);
  if (!before) return false;
  if (before.history?.numbered || (await traceNumbered(live, before, readContext)).rotated) return true;
  // Its reader may have committed a new position during the check.
  return (await committedPosition(readContext, live))?.history?.numbered ?? false;
}

/** Whether this split has a numbered name, and future files of that name belong to the log without the number. */
export async function isNumberedCopy(readContext: ReadContext<unknown>): Promise<boolean> {
  const live = unnumbered(readContext.split);
  return live !== undefined && rotatesByNumber(live, readContext);
}

/** Whether future files with this split's name, after its current one, are read by another split. */
export async function isSuperseded(readContext: ReadContext<unknown>): Promise<boolean> {
  for (const live of logsRotatedTo(readContext.split)) {
    const { history, gone, superseded } = (await committedPosition(readContext, live)) ?? {};
    if (history && !gone && !superseded) return (await listRotatedFiles(readContext.split)).length === 0;
  }
  return isNumberedCopy(readContext);
}
