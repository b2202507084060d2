import { realpathSync, statSync } from 'node:fs';
import { createRequire, register } from 'node:module';
import { pathToFileURL } from 'node:url';
import { messageOf, show } from '../base/describe.js';
import { SetupError } from '../base/errors.js';
import type { Job } from '../index.js';

export const isJobFileName = (name: string): boolean => /\.[cm]?[jt]s$/.test(name);

/** Imports a TypeScript or JavaScript file, in whatever kind of project, and returns its default export. */
export async function loadJob(file: string): Promise<Job> {
  const stats = statSync(file, { throwIfNoEntry: false });
  if (!stats) throw new SetupError(`The job file ${file} does not exist.`);
  if (!stats.isFile() || !isJobFileName(file)) {
    throw new SetupError(`${file} is not a job file: give a .ts, .js or .mjs file whose default export is a job.`);
  }
  const { default: exported } = await importFile(realpathSync(file)).catch((error) => {
    throw withoutLoaderStack(error, file);
  });
  // A file that was compiled to CommonJS has its default export one level down.
  const job: unknown = exported?.__esModule ? exported.default : exported;
  if (isJob(job)) return job;
  const found = job === undefined ? 'has no default export' : `exports ${show(job)} by default, which is not a job`;
  throw new SetupError(`${file} ${found}: end it with "export default app", where app comes from job().`);
}

/** Checks properties and not the class, since the file may use another copy of this package. */
function isJob(value: unknown): value is Job {
  const { name, endsWithInput } = Object(value);
  return typeof name === 'string' && typeof endsWithInput === 'boolean';
}

async function importFile(path: string): Promise<{ default?: { __esModule?: boolean; default?: unknown } }> {
  // Keyloom is loaded before tsx is registered, which would slow that down.
  await import('../index.js');
  process.setSourceMapsEnabled(true);
  (await import('tsx/cjs/api')).register();
  (await import('tsx/esm/api')).register();
  const url = pathToFileURL(path).href;
  if (isInstalledFor(path)) {
    try {
      return await import(url);
    } catch (error) {
      if (!/top-level await/i.test(messageOf(error))) throw error;
    }
  }
  // Either the file has top-level await in a CommonJS project, or its project has no Keyloom installed. The hooks
  // handle both, and the query makes Node load the file anew.
  register('./module-hooks.js', import.meta.url);
  return import(`${url}?module`);
}

function isInstalledFor(importer: string): boolean {
  try {
    createRequire(importer).resolve('keyloom');
    return true;
  } catch {
    return false;
  }
}

/**
 * Turns a syntax error or a missing module into a `SetupError`. Their messages name the place, and their stacks show
 * only the loader.
 */
function withoutLoaderStack(error: unknown, file: string): unknown {
  const { name, code } = Object(error);
  if (name !== 'TransformError' && !/MODULE_NOT_FOUND$/.test(code)) return error;
  const lines = messageOf(error).split('\n');
  const reason = name === 'TransformError' ? (lines[1] ?? lines[0]) : lines[0];
  return new SetupError(`${file} could not be loaded: ${reason}.`, { cause: error });
}
