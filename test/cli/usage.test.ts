import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, expect, test } from 'vitest';
import { COMMANDS } from '../../src/cli/commands.js';
import { helpFor } from '../../src/cli/help.js';
import { parseCommandLine } from '../../src/cli/parse.js';
import { buildPackage, project, ROOT } from './keyloom.js';

beforeAll(buildPackage);

test('prints its version and its help on standard output', async () => {
  const { run } = project({});
  const { version } = JSON.parse(readFileSync(join(ROOT, 'package.json'), 'utf8'));
  expect(await run(['--version'])).toEqual({ code: 0, stdout: `${version}\n`, stderr: '' });
  expect(await run(['--help'])).toEqual({
    code: 0,
    stdout: expect.stringContaining('dead-letters list [JOB]'),
    stderr: '',
  });
  expect(await run([])).toEqual({ code: 2, stdout: '', stderr: expect.stringContaining('run FILE') });
});

test.for(COMMANDS)('$name has examples that parse', (command) => {
  expect(helpFor(command, [])).toContain(`Examples:\n  keyloom ${command.name.split(' ')[0]}`);
  for (const example of command.examples) {
    const words = (/\$\((.*)\)/.exec(example)?.[1] ?? example)
      .replace(/ [|>].*/, '')
      .split(' ')
      .slice(2);
    parseCommandLine(command, command.name.endsWith(` ${words[0]}`) ? words.slice(1) : words);
  }
});

test.for<[string, string, Record<string, string>?]>([
  ['rn job.ts', "There is no command 'rn'; the commands are init, run, "],
  ['run', 'run needs FILE, as in: keyloom run job.ts'],
  ['run job.ts --worker 2', 'run has no option --worker; its options are --redis, '],
  ['run job.ts --redis --fresh', '--redis needs a value: --redis URL.'],
  ['run job.ts --workers 0', "--workers is '0', but it must be a whole number from 1 to 256."],
  ['run job.ts --port 65535 --workers 2', "--port is '65535', but it must be a whole number from 0 to 65534."],
  ['run job.ts redis://me:secret@127.0.0.1:1', "run takes FILE, but also got 'redis://127.0.0.1:1'."],
  ['run job.ts', "KEYLOOM_WORKERS is 'two', but", { KEYLOOM_WORKERS: 'two' }],
  ['run job.ts', "KEYLOOM_FRESH is 'maybe', but it must be true or false.", { KEYLOOM_FRESH: 'maybe' }],
])('keyloom %s: %s', async ([line, sentence, env]) => {
  const { code, stdout, stderr } = await project({}).run(line.split(' '), env);
  expect({ code, stdout }).toEqual({ code: 2, stdout: '' });
  expect(stderr).toContain(`keyloom: error: ${sentence}`);
  expect(stderr.split('\n')).toHaveLength(2);
});
