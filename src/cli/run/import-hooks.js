// Loader hooks that tell `--watch` which files a job imports. Hooks run on a thread of their own, which cannot load
// TypeScript.
import { statSync } from 'node:fs';
import { fileURLToPath } from 'node:url';

/** @typedef {[path: string, stamp: string]} StampedFile */

const OWN_CODE = fileURLToPath(new URL('../..', import.meta.url));
const ENDINGS = ['.ts', '.tsx', '.mts', '.cts', '.js', '.mjs', '.cjs', '.json', '/index.ts', '/index.js'];

/**
 * A fingerprint that changes whenever the file is written, replaced, created or removed.
 * @param {string} path
 */
export function stampOf(path) {
  try {
    const stats = statSync(path, { bigint: true });
    return stats.isFile() ? `${stats.ino} ${stats.size} ${stats.mtimeNs}` : 'folder';
  } catch {
    return 'missing';
  }
}

/**
 * The user's files to watch for an import: the file that was found, or else those whose creation would make it
 * resolve. They are stamped before they are read, so that a change in between is not missed.
 * @param {string} path
 * @param {boolean} found
 * @returns {StampedFile[]}
 */
export function filesOfImport(path, found) {
  if (/[\\/]node_modules[\\/]/.test(path) || path.startsWith(OWN_CODE)) return [];
  const stem = path.replace(/\.[cm]?[jt]sx?$/, '');
  const paths = found ? [path] : [path, ...ENDINGS.map((ending) => stem + ending)];
  return paths.map((candidate) => [candidate, stampOf(candidate)]);
}

/** @type {import('node:worker_threads').MessagePort} */
let port;

/** @type {import('node:module').InitializeHook} */
export function initialize(data) {
  port = data.port;
}

/** @type {import('node:module').ResolveHook} */
export async function resolve(specifier, context, next) {
  try {
    const resolved = await next(specifier, context);
    if (resolved.url.startsWith('file:')) port.postMessage(filesOfImport(fileURLToPath(resolved.url), true));
    return resolved;
  } catch (error) {
    if (/^(\.|\/|file:)/.test(specifier) && context.parentURL?.startsWith('file:')) {
      port.postMessage(filesOfImport(fileURLToPath(new URL(specifier, context.parentURL)), false));
    }
    throw error;
  }
}
