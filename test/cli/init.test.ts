import { mkdirSync, readdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { originOf } from '../../src/cli/init/origin.js';
import { PackageJson } from '../../src/cli/init/package-json.js';
import { writeProject } from '../../src/cli/init/project.js';
import { TEMPLATES } from '../../src/cli/init/templates.js';
import { scratch } from '../support/scratch.js';

// What needs npm or a terminal is in test/package.

const sessions = TEMPLATES[0]!;
const WITH_KEYLOOM = '{ "dependencies": { "keyloom": "file:../keyloom.tgz" } }';

function folderWith(files: Record<string, string>): string {
  const folder = scratch();
  for (const [name, text] of Object.entries(files)) writeFileSync(join(folder, name), text);
  return folder;
}

const contentsOf = (folder: string): Record<string, string> =>
  Object.fromEntries(readdirSync(folder).map((name) => [name, readFileSync(join(folder, name), 'utf8')]));

test.for<[Record<string, string>, RegExp]>([
  [{ 'views.jsonl': 'mine', 'job.ts': 'mine' }, /would replace \S+job\.ts, \S+views\.jsonl: name another folder/],
  [{ 'package.json': '{ "name": ' }, /package\.json cannot be added to: .*JSON/],
  [{ 'package.json': '[]' }, /package\.json cannot be added to: it holds no object/],
  [{ 'package.json': '{ "name": "keyloom" }' }, /it is Keyloom's own, so name another folder/],
])('writes nothing into a folder that holds %j', async ([files, sentence]) => {
  const folder = folderWith(files);
  await expect(writeProject(folder, sessions)).rejects.toThrow(sentence);
  expect(contentsOf(folder)).toEqual(files);
});

test('takes a link that leads nowhere for a file', async () => {
  const folder = scratch();
  symlinkSync('elsewhere.ts', join(folder, 'job.ts'));
  await expect(writeProject(folder, sessions)).rejects.toThrow(/would replace \S+job\.ts:/);
  expect(readdirSync(folder)).toEqual(['job.ts']);
});

test('says so if the folder is a file, or lies under one', async () => {
  const file = join(folderWith({ notes: '' }), 'notes');
  await expect(writeProject(file, sessions)).rejects.toThrow(`${file} is a file`);
  await expect(writeProject(join(file, 'job'), sessions)).rejects.toThrow(/could not be written to .*ENOTDIR/);
});

test('only adds to what a project has, and gives commands that work there', async () => {
  const theirs = {
    scripts: { start: 'node server.js', test: 'jest' },
    dependencies: { keyloom: 'file:../keyloom.tgz', typescript: '5.0.0' },
  };
  const kept = { 'README.md': 'mine', 'tsconfig.json': '{}' };
  const folder = folderWith({
    ...kept,
    'package.json': JSON.stringify(theirs, null, '\t'),
    '.gitignore': '/node_modules',
  });
  expect(await writeProject(folder, sessions)).toEqual({
    created: ['job.test.ts', 'job.ts', 'views.jsonl'],
    extended: ['package.json', '.gitignore'],
    kept: ['README.md', 'tsconfig.json'],
    start: 'npx keyloom run job.ts --fresh',
    test: 'node --import tsx --test job.test.ts',
  });
  const contents = contentsOf(folder);
  expect(contents).toMatchObject({ ...kept, '.gitignore': '/node_modules\n.keyloom/\n' });
  expect(contents['package.json']).toMatch(/^{\n\t"scripts"/);
  expect(JSON.parse(contents['package.json']!)).toEqual({
    scripts: { ...theirs.scripts, typecheck: 'tsc --noEmit' },
    dependencies: theirs.dependencies,
    devDependencies: { '@types/node': expect.stringMatching(/^\^\d/), tsx: expect.stringMatching(/^\^\d/) },
  });
});

test.for(TEMPLATES)('the $name template has a job, a test, sample input and a README', async (template) => {
  const { created } = await writeProject(folderWith({ 'package.json': WITH_KEYLOOM }), template);
  expect(created).toEqual(
    expect.arrayContaining(['job.ts', 'job.test.ts', 'README.md', expect.stringMatching(/\.jsonl$/)]),
  );
});

test.for([
  ['/projects/My First Job!', 'my-first-job'],
  ['/projects/keyloom', 'keyloom-job'],
  ['/projects/作業', 'keyloom-job'],
])('a project in %s is named %s', ([folder, name]) => {
  expect(JSON.parse(PackageJson.forNewProject(folder!).text).name).toBe(name);
});

function installedFrom(resolved: string): string {
  const packages = { 'node_modules/keyloom': { version: '1.2.3', resolved } };
  const root = join(folderWith({ '.package-lock.json': JSON.stringify({ packages }) }), 'keyloom');
  mkdirSync(root);
  return root;
}

test.for([
  ['git+ssh://git@git.example/keyloom.git#0a1b2c', 'git+ssh://git@git.example/keyloom.git#0a1b2c'],
  ['git+https://git.example/keyloom.git#0a1b2c', 'git+https://git.example/keyloom.git#0a1b2c'],
  ['https://registry.example/keyloom/-/keyloom-1.2.3.tgz', '^1.2.3'],
])('a Keyloom from %s gives a project the dependency %s', async ([resolved, dependency]) => {
  expect(await originOf(installedFrom(resolved!))).toEqual({ dependency });
});

test.for(['git+https://token@git.example/keyloom.git#0a1b2c', 'git+ssh://me:secret@git.example/keyloom.git#0a1b2c'])(
  'does not pass on the credentials in %s, but packs the package',
  async (resolved) => {
    // The folder is empty, so packing fails before it needs npm.
    await expect(originOf(installedFrom(resolved))).rejects.toThrow('Keyloom could not pack itself');
  },
);
