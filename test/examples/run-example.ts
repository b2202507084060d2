import { mkdirSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'vitest';
import { buildPackage, launch, ROOT } from '../cli/keyloom.js';
import { scratch } from '../support/scratch.js';

const sortedLines = (text: string): string[] => text.trim().split('\n').sort();

/** Types the command of an example's README, and checks that it prints the lines shown there and leaves nothing. */
export async function expectExampleToMatchReadme(name: string): Promise<void> {
  const readme = readFileSync(join(ROOT, 'examples', name, 'README.md'), 'utf8');
  const [, script, shown] = /```sh\nnpm run (\S+)\n```\s+```\n(.+?)```/s.exec(readme)!;
  const TMPDIR = join(scratch(), 'tmp');
  mkdirSync(TMPDIR);
  buildPackage();
  const env = { TMPDIR, npm_config_update_notifier: 'false' };
  const { code, stdout, stderr } = await launch('npm', ['run', '--silent', script!], ROOT, env).ended;
  expect(code, stderr).toBe(0);
  expect(sortedLines(stdout)).toEqual(sortedLines(shown!));
  expect(readdirSync(TMPDIR).filter((entry) => entry.startsWith('keyloom'))).toEqual([]);
}
