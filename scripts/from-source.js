// `node --import ./scripts/from-source.js FILE.ts` runs TypeScript in which `keyloom` means src, and not dist.
// An export condition in package.json would not do, because the package that users install has no src.
import { register } from 'node:module';
import { isMainThread } from 'node:worker_threads';
import { ENTRY_POINTS } from './entry-points.js';

/** @type {import('node:module').ResolveHook} */
export function resolve(specifier, context, next) {
  const entry = ENTRY_POINTS.find((each) => each.specifier === specifier);
  return next(entry ? new URL(`../src/${entry.folder}/index.ts`, import.meta.url).href : specifier, context);
}

// The hook's own thread loads this file too.
if (isMainThread) {
  await import('tsx');
  register(import.meta.url);
}
