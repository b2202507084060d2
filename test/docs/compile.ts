import { spawnSync } from 'node:child_process';
import { mkdirSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { buildPackage, ROOT } from '../cli/keyloom.js';
import { scratch } from '../support/scratch.js';

/** What samples import besides Keyloom. */
const LIBRARIES = ['@types', 'avsc', 'bullmq', 'ioredis', 'vitest', 'zod'];

const compilerOptions = {
  strict: true,
  noUncheckedIndexedAccess: true,
  module: 'NodeNext',
  target: 'ES2023',
  moduleDetection: 'force',
  types: ['node'],
  allowJs: true,
  skipLibCheck: true,
  noEmit: true,
};

/** Checks files as a user's project would, against the built package's types, and returns what the compiler says. */
export function compilerErrors(files: ReadonlyMap<string, string>): string {
  buildPackage();
  const dir = scratch();
  mkdirSync(join(dir, 'node_modules'));
  symlinkSync(ROOT, join(dir, 'node_modules', 'keyloom'));
  for (const name of LIBRARIES) symlinkSync(join(ROOT, 'node_modules', name), join(dir, 'node_modules', name));
  writeFileSync(join(dir, 'package.json'), JSON.stringify({ type: 'module' }));
  writeFileSync(join(dir, 'tsconfig.json'), JSON.stringify({ compilerOptions, files: [...files.keys()] }));
  for (const [name, code] of files) writeFileSync(join(dir, name), code);
  const tsc = join(ROOT, 'node_modules', 'typescript', 'bin', 'tsc');
  const { status, stdout, stderr } = spawnSync(process.execPath, [tsc], { cwd: dir, encoding: 'utf8' });
  return status === 0 ? '' : stdout + stderr || `The compiler ended with status ${status}.`;
}
