import { readdirSync } from 'node:fs';
import { posix } from 'node:path';
import { expect, test } from 'vitest';
import { readSources } from './sources.js';

const foldersIn = (path: string): string[] =>
  readdirSync(new URL(path, import.meta.url), { withFileTypes: true })
    .filter((entry) => entry.isDirectory())
    .map(({ name }) => name);

test('each folder of the source has a folder of tests', () => {
  expect(foldersIn('../')).toEqual(expect.arrayContaining(foldersIn('../../src/')));
});

test('in each folder of the source, one file opens with a header about the folder', () => {
  const files = [...readSources()].filter(([path]) => path.includes('/') && !path.endsWith('.lua'));
  const explained = files.filter(([, text]) => /^(#!.*\n)?(\/\/.*\n)*\/\*\s+\* The \S+ folder/.test(text));
  const folders = (chosen: typeof files): Set<string> => new Set(chosen.map(([path]) => posix.dirname(path)));
  expect(folders(explained)).toEqual(folders(files));
});
