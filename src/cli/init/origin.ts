import { execFile } from 'node:child_process';
import { cp, mkdtemp, readdir, readFile, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { basename, join } from 'node:path';
import { promisify } from 'node:util';
import { messageOf } from '../../base/describe.js';
import { SetupError } from '../../base/errors.js';

/** How a project can get a copy of Keyloom. */
export interface Origin {
  /** The value for `keyloom` in the project's dependencies. */
  dependency: string;
  /** The file that `dependency` refers to, if it must be written into the project. */
  tarball?: { name: string; bytes: Buffer };
}

/**
 * Depends on the git commit or the registry version that the package in `root` was installed from, if npm can fetch it
 * from there again. A local tarball or clone may disappear, and a container build cannot reach it, so in that case the
 * package is packed into the project.
 */
export async function originOf(root: string): Promise<Origin> {
  const { resolved = '', version } = await installRecordOf(root);
  const hasCredentials = /^git\+https?:\/\/[^/]*@|^[^/]*\/\/[^/]*:[^/]*@/.test(resolved);
  if (/^git[+:]/.test(resolved) && !hasCredentials) return { dependency: resolved };
  if (/^https?:/.test(resolved) && resolved.endsWith(`/keyloom/-/keyloom-${version}.tgz`)) {
    return { dependency: `^${version}` };
  }
  const tarball = await pack(root);
  return { dependency: `file:${tarball.name}`, tarball };
}

/**
 * The package's entry in npm's hidden lockfile. Empty for a clone, and for a copy that another package manager
 * installed.
 */
async function installRecordOf(root: string): Promise<{ resolved?: string; version?: string }> {
  try {
    const { packages } = JSON.parse(await readFile(join(root, '..', '.package-lock.json'), 'utf8'));
    return packages[`node_modules/${basename(root)}`] ?? {};
  } catch {
    return {};
  }
}

/** Packs a copy of the package without its scripts, since npm would run `prepare`, which works only in a clone. */
async function pack(root: string): Promise<{ name: string; bytes: Buffer }> {
  const copy = await mkdtemp(join(tmpdir(), 'keyloom-init-'));
  try {
    const manifest = JSON.parse(await readFile(join(root, 'package.json'), 'utf8'));
    await writeFile(join(copy, 'package.json'), JSON.stringify({ ...manifest, scripts: undefined }, null, 2));
    for (const name of ['dist', 'templates', 'README.md', 'LICENSE']) {
      await cp(join(root, name), join(copy, name), { recursive: true });
    }
    const args = ['pack', '--loglevel=error', '--pack-destination=.'];
    await promisify(execFile)('npm', args, { cwd: copy, shell: process.platform === 'win32' });
    const name = (await readdir(copy)).find((file) => file.endsWith('.tgz'))!;
    return { name, bytes: await readFile(join(copy, name)) };
  } catch (error) {
    const reason = Object(error).syscall === 'spawn npm' ? 'npm is not on PATH' : messageOf(error).trim();
    throw new SetupError(`Keyloom could not pack itself for the project, so nothing was written: ${reason}.`);
  } finally {
    await rm(copy, { recursive: true, force: true });
  }
}
