import { spawnSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { expect, test } from 'vitest';

const here = (path: string): string => fileURLToPath(new URL(path, import.meta.url));

test('types are inferred, the examples compile, and each mistake gets its one readable error', () => {
  const tsc = [here('../../node_modules/typescript/bin/tsc'), '--pretty', 'false'];
  const { stdout, stderr } = spawnSync(process.execPath, tsc, { cwd: here('types'), encoding: 'utf8' });
  const said = stdout
    .split('\n')
    .filter((line) => /^\S/.test(line))
    .map((line) => line.replace(/\((\d+),\d+\): error TS\d+:/, ':$1'));
  const wanted = readFileSync(here('types/mistakes.ts'), 'utf8')
    .split('\n')
    .flatMap((line, index) => {
      const [, message] = /^\s*\/\/ error: (.+)/.exec(line) ?? [];
      return message ? [`mistakes.ts:${index + 2} ${message}`] : [];
    });
  expect(wanted.length).toBeGreaterThan(10);
  expect(said, stderr).toEqual(wanted);
});
