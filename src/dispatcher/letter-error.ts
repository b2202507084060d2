import { type ErrorReport, reportOf } from '../base/describe.js';

/** The folder of Keyloom's code, as a stack may spell it. There is none in a bundle, where it is the user's code too. */
const OWN_FOLDERS = ownFolders(import.meta.url);
const FRAME = /^\s+at /;
/** A frame of Node itself, or of a built-in function. */
const BUILT_IN = /[( ]node:|\((?:<anonymous>|index \d+)\)$/;
/** Errors that JavaScript throws by itself. One of them without any frame of the user's may be a fault in Keyloom. */
const UNINTENDED = new Set(['TypeError', 'RangeError', 'ReferenceError']);

/**
 * An error as a dead letter keeps it. Keyloom's own frames are left out of its stack: they say nothing about the
 * failure, and would be most of the letter's size.
 */
export function letterErrorOf(error: unknown): ErrorReport {
  return withShortStack(reportOf(error));
}

function withShortStack({ stack, cause, ...report }: ErrorReport): ErrorReport {
  const short = stack === undefined ? undefined : shorten(stack, report.name);
  return { ...report, ...(short !== undefined && { stack: short }), ...(cause && { cause: withShortStack(cause) }) };
}

function shorten(stack: string, name: string): string | undefined {
  const lines = stack.split('\n');
  const firstFrame = lines.findLastIndex((line) => !FRAME.test(line)) + 1;
  const frames = lines.slice(firstFrame);
  if (!frames.some(isOwn)) return stack;
  const lastOfUser = frames.findLastIndex((frame) => !isOwn(frame) && !BUILT_IN.test(frame));
  const kept = frames.slice(0, lastOfUser + 1).filter((frame) => !isOwn(frame));
  if (kept.length === 0 && UNINTENDED.has(name)) kept.push(frames.find(isOwn)!);
  return kept.length === 0 ? undefined : [...lines.slice(0, firstFrame), ...kept].join('\n');
}

function isOwn(frame: string): boolean {
  return OWN_FOLDERS.some((folder) => frame.includes(folder));
}

function ownFolders(url: string): string[] {
  const folder = /^file:\/\/(.*\/)dispatcher\/letter-error\.[jt]s$/.exec(url)?.[1];
  return folder === undefined ? [] : [folder, decodeURIComponent(folder)];
}
