import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, expect, test } from 'vitest';
import { buildPackage, project } from './keyloom.js';

beforeAll(buildPackage);

const IMPORTS = "import { consoleSink, fileSource, job } from 'keyloom';\nimport { double } from './double.js';";
const BODY = `
  const app = job('doubles');
  app.source('in', fileSource('in.jsonl')).map(double).sink('out', consoleSink());`;
const JOB = `${IMPORTS}${BODY}\nexport default app;`;
const DOUBLE = 'export const double = (n: number): number => n * 2;';

test.for([
  { kind: 'TypeScript in an ESM project', file: 'job.ts', text: JOB, type: 'module' },
  { kind: 'TypeScript in a CommonJS project', file: 'job.ts', text: `${JOB}\nrequire('node:fs').statSync(__dirname);` },
  { kind: 'top-level await in a CommonJS project', file: 'job.ts', text: `${JOB}\nawait null;`, type: 'commonjs' },
  { kind: 'an .mjs file with an odd name', file: 'my #1 job%.mjs', text: JOB },
  {
    kind: 'CommonJS',
    file: 'job.js',
    text: `const { consoleSink, fileSource, job } = require('keyloom'), double = (n) => n * 2;${BODY}module.exports = app;`,
  },
  { kind: 'a file beside which Keyloom is not installed', file: 'job.ts', text: JOB, installed: false },
])('runs $kind', async ({ file, text, type, installed }) => {
  const files = { [file]: text, 'double.ts': DOUBLE, 'in.jsonl': '21\n', 'package.json': JSON.stringify({ type }) };
  const { code, stdout, stderr } = await project(files, { installed }).run(['run', file]);
  expect({ code, stdout }, stderr).toEqual({ code: 0, stdout: '42\n' });
});

test.for([
  { file: 'other.ts', text: '', sentence: /^The job file other\.ts does not exist\./ },
  { file: 'package.json', text: '', sentence: /^package\.json is not a job file/ },
  { file: 'job.ts', text: 'export const app = 1;', sentence: /^job\.ts has no default export/ },
  { file: 'job.ts', text: 'export default { a: 1 };', sentence: /^job\.ts exports { a: 1 } by default, which is not/ },
  { file: 'job.ts', text: '\nconst = 1;', sentence: /^job\.ts could not be loaded: .*job\.ts:2:6: / },
  { file: 'job.ts', text: "import 'left-out';", sentence: /^job\.ts could not be loaded: Cannot find .*'left-out'/ },
  {
    file: 'job.ts',
    text: "import { job } from 'keyloom'; export default job('x', { checkpoint: { every: 'soon' } });",
    sentence: /'soon', which is not a duration/,
  },
])('says in one sentence, and before starting anything: $sentence', async ({ file, text, sentence }) => {
  const { dir, run } = project({ 'job.ts': text, 'package.json': '{}' });
  const { code, stderr } = await run(['run', file]);
  expect(code).toBe(1);
  expect(stderr).toMatch(/^keyloom: error: .*\n$/);
  expect(stderr.slice('keyloom: error: '.length)).toMatch(sentence);
  expect(existsSync(join(dir, '.keyloom'))).toBe(false);
});

test('shows where a job file threw', async () => {
  const { run } = project({ 'job.ts': "type Gone = 1;\n\nthrow new RangeError('too far');" });
  const { code, stderr } = await run(['run', 'job.ts']);
  expect(code).toBe(1);
  expect(stderr).toMatch(/RangeError: too far\n.*job\.ts:3:/);
});
