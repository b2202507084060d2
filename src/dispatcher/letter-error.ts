import { type ErrorReport, reportOf } from '../base/describe.js';

/**
 * The folder of Keyloom's code, in each spelling that a stack trace may use. Empty in a user's bundle, where Keyloom's
 * frames cannot be told from the user's, so that stacks are kept whole.
 */
const OWN_FOLDERS = ownFolders(import.meta.url);
const FRAME = /^\s+at /;
/** A frame of Node itself, or of a built-in function. */
const BUILT_IN = /[( ]node:|\((?:<anonymous>|index \d+)\)$/;
/**
 * Errors that JavaScript itself throws. If no frame is the user's, Keyloom may have a bug, so its first frame is kept.
 */
const RUNTIME_ERRORS = new Set(['TypeError', 'RangeError', 'ReferenceError']);

/**
 * Converts an error to the form that a dead letter stores. Keyloom's own frames are left out of its stack: they say
 * nothing about the failure, and would be most of the letter's size.
 */
export function letterErrorOf(error: unknown): ErrorReport {
  return withShortStack(reportOf(error));
}

function withShortStack({ stack, cause, ...report }: ErrorReport): ErrorReport {
  const short = stack === undefined ? undefined : shorten(stack, report.name);
  return { ...report, ...(short !== undefined && { stack: short }), ...(cause && { cause: withShortStack(cause) }) };
}

/** Drops Keyloom's frames, and all frames below the user's outermost one. Returns `undefined` if no frame is left. */
function shorten(stack: string, name: string): string | undefined {
  const lines = stack.split('\n');
  const firstFrame = lines.findLastIndex((line) => !FRAME.test(line)) + 1;
  const frames = lines.slice(firstFrame);
  if (!frames.some(isOwn)) return stack;
  const lastOfUser = frames.findLastIndex((frame) => !isOwn(frame) && !BUILT_IN.test(frame));
  const kept = frames.slice(0, lastOfUser + 1).filter((frame) => !isOwn(frame));
  if (kept.length === 0 && RUNTIME_ERRORS.has(name)) kept.push(frames.find(isOwn)!);
  return kept.length === 0 ? undefined : [...lines.slice(0, firstFrame), ...kept].join('\n');
}

function isOwn(frame: string): boolean {
  return OWN_FOLDERS.some((folder) => frame.includes(folder));
}

/** `url` is this module's, or that of the package's CommonJS bundle. It is undefined in a user's CommonJS bundle. */
function ownFolders(url: string | undefined): string[] {
  const folder = /^file:\/\/(.*\/)(?:dispatcher\/letter-error\.[jt]s|commonjs\/bundle\.cjs)$/.exec(url ?? '')?.[1];
  return folder === undefined ? [] : [folder, decodeURIComponent(folder)];
}
