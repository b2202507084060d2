// Brings a clone up to date: what `npm start`, `npm test` and `npm run build` share. It needs nothing but Node.
import { spawnSync } from 'node:child_process';
import { createHash, randomUUID } from 'node:crypto';
import {
  chmodSync,
  existsSync,
  readdirSync,
  readFileSync,
  realpathSync,
  renameSync,
  rmSync,
  statSync,
  writeFileSync,
} from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { writePublicTypes } from './public-types.js';

const root = fileURLToPath(new URL('..', import.meta.url));

const at = (...parts) => join(root, ...parts);
const readJson = (path) => JSON.parse(readFileSync(path, 'utf8'));
const say = (message) => process.stderr.write(`keyloom: ${message}\n`);
const BUILD_STAMP = at('node_modules', '.keyloom-build');
const TSC = at('node_modules', 'typescript', 'bin', 'tsc');

export const isRoot = (folder) => folder !== undefined && realpathSync(folder) === realpathSync(root);
export const canBuild = () => existsSync(TSC);

function fail(message) {
  say(`error: ${message}`);
  process.exit(1);
}

/** Runs a command and shows its output only if it fails. */
function quietly(command, args) {
  const { status, stdout, stderr, error } = spawnSync(command, args, {
    cwd: root,
    encoding: 'utf8',
    maxBuffer: 2 ** 28,
  });
  if (status !== 0) process.stderr.write(error ? `${error.message}\n` : stdout + stderr);
  return status === 0;
}

/** Installs the packages unless those of the lock file are all there. */
export function install() {
  const [major, minor] = process.versions.node.split('.').map(Number);
  if (!(major > 22 || (major === 22 && minor >= 12) || (major === 20 && minor >= 19))) {
    fail(`Node 20.19, or 22.12 or later, is needed, not ${process.version}.`);
  }
  if (isInstalled()) return;
  say('Installing packages…');
  // These override NODE_ENV, the user's npm settings, and those of an npm command that runs this script.
  const overrides = ['--include=dev', '--include=optional', '--global=false', '--dry-run=false', `--prefix=${root}`];
  // No package needs its install script, and this package's own would call this function again.
  const args = ['install', '--no-save', '--ignore-scripts', '--no-audit', '--no-fund', ...overrides];
  if (!quietly('npm', args)) fail('The packages could not be installed; what npm said is above.');
}

function isInstalled() {
  // npm writes this file last, so an interrupted install has none.
  if (!existsSync(at('node_modules', '.package-lock.json'))) return false;
  return Object.entries(readJson(at('package-lock.json')).packages).every(([path, { version, optional }]) => {
    const manifest = at(path, 'package.json');
    return path === '' || (existsSync(manifest) ? readJson(manifest).version === version : optional);
  });
}

/** Compiles src into dist, unless dist was made from the same sources. `always` builds anyway, and checks the types. */
export function build({ always = false } = {}) {
  const sources = readdirSync(at('src'), { recursive: true }).filter((name) => statSync(at('src', name)).isFile());
  const hash = createHash('sha256');
  const scripts = readdirSync(at('scripts')).filter((name) => name.endsWith('.js'));
  const buildInputs = [
    'tsconfig.json',
    'package.json',
    'package-lock.json',
    ...scripts.sort().map((name) => join('scripts', name)),
  ];
  for (const name of [...buildInputs, ...sources.sort().map((source) => join('src', source))]) {
    hash.update(`${name}\0`).update(readFileSync(at(name)));
  }
  const stamp = hash.digest('hex');
  const isBuilt = () =>
    existsSync(at('dist', 'cli', 'main.js')) && existsSync(BUILD_STAMP) && readFileSync(BUILD_STAMP, 'utf8') === stamp;
  if (!always && isBuilt()) return;

  say('Building…');
  // Built in another folder and then renamed, so that dist is never incomplete and keeps no file whose source is gone.
  const draft = at('.cache', `dist-${randomUUID()}`);
  process.once('exit', () => rmSync(draft, { recursive: true, force: true }));
  const declarations = join(draft, 'declarations');
  const tsc = [TSC, '--outDir', draft, '--declarationDir', declarations, ...(always ? [] : ['--noCheck'])];
  if (!quietly(process.execPath, tsc)) fail('The sources do not compile.');
  writePublicTypes(declarations, join(draft, 'types'));
  rmSync(declarations, { recursive: true });
  if (!quietly(process.execPath, [at('scripts', 'make-bundleable.js'), draft]))
    fail('The Lua scripts, programs and dashboard could not be inlined.');
  if (!quietly(process.execPath, [at('scripts', 'bundle-commonjs.js'), draft]))
    fail('The CommonJS files could not be made.');
  chmodSync(join(draft, 'cli', 'main.js'), 0o755);
  // Another process may have finished the same build meanwhile, and be using it.
  if (!always && isBuilt()) return;
  rmSync(at('dist'), { recursive: true, force: true });
  renameSync(draft, at('dist'));
  writeFileSync(BUILD_STAMP, stamp);
}
