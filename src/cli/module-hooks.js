// Loader hooks for a job file that cannot be loaded the way its project would load it. They resolve `keyloom` to this
// copy if the project has none, and load the user's files that have module syntax as ES modules. Hooks run on a thread
// of their own, which cannot load TypeScript.
import { readFile } from 'node:fs/promises';

/** @type {import('node:module').ResolveHook} */
export async function resolve(specifier, context, next) {
  if (/^keyloom($|\/)/.test(specifier)) {
    return Promise.resolve(next(specifier, context)).catch(() =>
      next(specifier, { ...context, parentURL: import.meta.url }),
    );
  }
  const resolved = await next(specifier, context);
  const url = new URL(resolved.url);
  const isUsers =
    url.protocol === 'file:' && /\.[jt]sx?$/.test(url.pathname) && !url.pathname.includes('/node_modules/');
  if (!isUsers || resolved.format === 'module') return resolved;
  const hasModuleSyntax = /^\s*(import|export)[\s{*]/m.test(await readFile(url, 'utf8'));
  return hasModuleSyntax ? { ...resolved, format: 'module' } : resolved;
}
