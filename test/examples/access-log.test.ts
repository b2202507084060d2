import { mkdirSync, readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import { beforeAll, describe, expect, test } from 'vitest';
import { parseRequest } from '../../examples/access-log/parse.js';
import { sampleLog } from '../../examples/access-log/sample.js';
import { buildPackage, launch, ROOT } from '../cli/keyloom.js';
import { dataFile, testData } from '../support/data.js';
import { scratch } from '../support/scratch.js';

beforeAll(buildPackage);

/** Types `npm start` in a folder other than the package's. */
async function npmStart(args: string[], cwd = scratch()) {
  const TMPDIR = join(scratch(), 'tmp');
  mkdirSync(TMPDIR);
  const env = { TMPDIR, npm_config_update_notifier: 'false' };
  const outcome = await launch('npm', ['start', '--silent', '--prefix', ROOT, '--', ...args], cwd, env).ended;
  return { ...outcome, keptFolders: readdirSync(TMPDIR).filter((name) => name.startsWith('keyloom')) };
}

const line = (client: string, clock: string, status = 200): string =>
  `${client} - - [29/Jan/2025:${clock} +0000] "GET / HTTP/1.1" ${status} 5\n`;

describe('a log line', () => {
  test.for([
    ['common', '192.0.2.1 - - [29/Jan/2025:13:05:09 +0000] "GET / HTTP/1.1" 404 -'],
    ['combined', '192.0.2.1 - - [29/Jan/2025:13:05:09 +0000] "GET / HTTP/1.1" 404 5 "-" "curl [en] \\"8\\" 200 1"'],
    ['east of Greenwich', '192.0.2.1 - - [29/Jan/2025:18:35:09 +0530] "GET / HTTP/1.1" 404 5'],
    ['west of Greenwich', '192.0.2.1 - - [29/Jan/2025:05:05:09 -0800] "GET / HTTP/1.1" 404 5'],
    ['with a virtual host', 'example.org:443 192.0.2.1 - - [29/Jan/2025:13:05:09 +0000] "GET / HTTP/1.1" 404 5'],
    ['with a virtual host without a port', 'example.org 192.0.2.1 - - [29/Jan/2025:13:05:09 +0000] "GET /" 404 5'],
    ['with an address as virtual host', '[2001:db8::2]:80 192.0.2.1 - ann [29/Jan/2025:13:05:09 +0000] "GET /" 404 5'],
    ["with nginx's default host", '_ 192.0.2.1 - two words [29/Jan/2025:13:05:09 +0000] "GET /" 404 5'],
    ['with proxies', '192.0.2.1, 198.51.100.7 - - [29/Jan/2025:13:05:09 +0000] "GET /" 404 5'],
    ['with an identity and a spaced user', '192.0.2.1 ann two words [29/Jan/2025:13:05:09 +0000] "GET /" 404 5'],
    ['with a spaced user', '192.0.2.1 - two words [29/Jan/2025:13:05:09 +0000] "GET / HTTP/1.1" 404 5'],
    ['with quotes in the path', '192.0.2.1 - - [29/Jan/2025:13:05:09 +0000] "GET /\\" 200 1 HTTP/1.1" 404 5'],
    ['without a request', '192.0.2.1 - - [29/Jan/2025:13:05:09 +0000] "" 404 0 "-" "-" "extra" 0.003'],
  ])('is read: %s', ([, text]) => {
    expect(parseRequest(text!)).toEqual({ client: '192.0.2.1', time: Date.UTC(2025, 0, 29, 13, 5, 9), status: 404 });
  });

  test('may come from an IPv6 address', () => {
    expect(parseRequest(line('2001:db8::1', '00:00:00')).client).toBe('2001:db8::1');
  });

  test.for(['30/Feb/2025:00:00:00 +0000', '01/Foo/2025:00:00:00 +0000', '01/Jan/2025:25:00:00 +0000', '2025-01-01'])(
    'is refused with the time %s',
    (time) => expect(() => parseRequest(`a - - [${time}] "GET /" 200 1`)).toThrow(`The time ${time} is not`),
  );
});

test('the sample is reported as a batch count has it, and the same through a crash', { timeout: 240_000 }, async () => {
  const clients = sampleLog()
    .trimEnd()
    .split('\n')
    .map((text) => text.split(' ')[0]);
  const totals = `${clients.length.toLocaleString('en-US')} requests from ${new Set(clients).size.toLocaleString('en-US')}`;
  const calm = await npmStart([]);
  expect(calm).toMatchObject({ code: 0, stdout: expect.stringContaining(totals), keptFolders: [] });
  expect(calm.stdout).toMatch(/401 Unauthorized +600 /);

  const crashed = await npmStart(['--crash']);
  expect(crashed).toMatchObject({ code: 0, stdout: calm.stdout, keptFolders: [] });
  expect(crashed.stderr).toContain('was killed by SIGKILL');
});

test('a gzipped file is found where the user typed, and no late or broken line vanishes', async () => {
  const cwd = scratch();
  const lines = [line('a', '10:00:00'), 'rubbish \u001b[2J\n', line('a', '12:00:00'), line('b', '08:00:00', 500)];
  writeFileSync(join(cwd, 'my site.log.gz'), gzipSync(lines.join('')));
  const { code, stdout, stderr, keptFolders } = await npmStart(['my site.log.gz'], cwd);
  expect(code).toBe(0);
  expect(stdout).toContain('3 requests from 2 clients');
  expect(stdout).toMatch(/500 Internal Server Error +1 /);
  expect(stdout).toContain('1 request too far out of time order');
  expect(stdout).toMatch(/1 unparsed line\n.*my site\.log\.gz line 2: The line is not in the common/);
  expect(stdout).not.toContain('\u001b');
  expect(stderr).toMatch(new RegExp(`1 dead letter\\..*${keptFolders[0]}`));
  expect(readdirSync(cwd)).toEqual(['my site.log.gz']);
});

test('a missing file is one sentence', async () => {
  expect(await npmStart(['none.log'])).toEqual({
    code: 1,
    stdout: '',
    stderr: expect.stringMatching(/^keyloom: error: .*none\.log.*\n$/),
    keptFolders: [],
  });
});

describe.skipIf(!testData)('a production log', () => {
  test('gives the figures of a batch computation', async () => {
    const { code, stdout } = await npmStart([dataFile('access.log')]);
    expect(code).toBe(0);
    expect(stdout).toContain('4,775 requests from 881 clients');
    expect(stdout).toMatch(/Busiest clients\n +client-574 +443 /);
    expect(stdout).toMatch(/401 Unauthorized +1,335 /);
    expect(stdout).toContain('1,084 sessions');
    expect(stdout).toMatch(/26 bursts from 14 clients.*\n +\S+ +129 /);
    expect(stdout).toContain('\n0 unparsed lines');
    expect(stdout).not.toContain('out of time order');
  });
});
