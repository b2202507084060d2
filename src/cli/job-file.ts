import { realpathSync, statSync } from 'node:fs';
import { createRequire, register } from 'node:module';
import { pathToFileURL } from 'node:url';
import { checkServices } from '../actors/services.js';
import { messageOf, show } from '../base/describe.js';
import { SetupError } from '../base/errors.js';
import type { Job } from '../index.js';

export const isJobFileName = (name: string): boolean => /\.[cm]?[jt]s$/.test(name);

/** What a job file exports. */
interface JobFile {
  job: Job;
  /** Its export `services`, unchecked. */
  services: unknown;
}

/** The default export of a job file. */
export async function loadJob(file: string): Promise<Job> {
  return (await loadJobFile(file)).job;
}

/**
 * The services for a worker: the file's export of that name, or what that returns if it is a function. If the job
 * declares none, the export may mean something else, and is left alone.
 */
export async function servicesOf({ job, services }: JobFile, file: string): Promise<object | undefined> {
  // The file may use a release of this package that has no services.
  if (!job.declaredServices?.size) return undefined;
  if (services === undefined) {
    const names = [...job.declaredServices.keys()].join(', ');
    throw new SetupError(
      `The job '${job.name}' needs services: add "export const services = { ${names} }" to ${file}.`,
    );
  }
  const given: unknown = await (typeof services === 'function' ? services() : services);
  checkServices(job.declaredServices, given, `that ${file} exports`);
  return given as object;
}

/** Imports a TypeScript or JavaScript file, in whatever kind of project. */
export async function loadJobFile(file: string): Promise<JobFile> {
  const stats = statSync(file, { throwIfNoEntry: false });
  if (!stats) throw new SetupError(`The job file ${file} does not exist.`);
  if (!stats.isFile() || !isJobFileName(file)) {
    throw new SetupError(`${file} is not a job file: give a .ts, .js or .mjs file whose default export is a job.`);
  }
  const { default: exported, services } = await importFile(realpathSync(file)).catch((error) => {
    throw withoutLoaderStack(error, file);
  });
  // A file that was compiled to CommonJS has its default export one level down.
  const job: unknown = exported?.__esModule ? exported.default : exported;
  if (isJob(job)) return { job, services: services ?? exported?.services };
  const found = job === undefined ? 'has no default export' : `exports ${show(job)} by default, which is not a job`;
  throw new SetupError(`${file} ${found}: end it with "export default app", where app comes from job().`);
}

/** Checks properties and not the class, since the file may use another copy of this package. */
function isJob(value: unknown): value is Job {
  const { name, endsWithInput } = Object(value);
  return typeof name === 'string' && typeof endsWithInput === 'boolean';
}

interface Exports {
  __esModule?: boolean;
  default?: Exports;
  services?: unknown;
}

async function importFile(path: string): Promise<Exports> {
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
