import { existsSync, mkdirSync, readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterEach, expect, test, vi } from 'vitest';
import type { Logger } from '../../../src/base/log/log.js';
import { redisBinary } from '../../../src/storage/private-redis/redis-binary.js';
import { scratch } from '../../support/scratch.js';

afterEach(() => vi.unstubAllEnvs());

/** A machine whose only programs are the given shell scripts. */
function machineWith(programs: Record<string, string>) {
  const home = scratch();
  const bin = join(home, 'bin');
  mkdirSync(bin);
  for (const [name, script] of Object.entries(programs)) {
    writeFileSync(join(bin, name), `#!/bin/sh\nPATH=/usr/bin:/bin\n${script}\n`, { mode: 0o755 });
  }
  vi.stubEnv('PATH', bin);
  vi.stubEnv('HOME', home);
  vi.stubEnv('XDG_CACHE_HOME', '');
  const said: string[] = [];
  const say = (message: string): void => void said.push(message);
  const log: Logger = { info: say, warn: say, error: say };
  return { home, bin, said, find: () => redisBinary(log) };
}

const server = (version: string): string => `echo "Redis server v=${version} sha=0"`;
const install = (path: string, version: string): string =>
  `mkdir -p "$(dirname "${path}")"; printf '#!/bin/sh\\n%s\\n' '${server(version)}' > "${path}"; chmod +x "${path}"`;
const debian = (version: string) => ({
  'apt-get': 'case "$*" in *download*) touch redis-tools.deb;; esac',
  dpkg: `mkdir -p "$3/usr/lib/arch"; ${install('$3/usr/bin/redis-check-rdb', version)}`,
});

test('takes Valkey from PATH when the Redis there is too old', async () => {
  const { bin, find } = machineWith({ 'redis-server': server('6.0.16'), 'valkey-server': server('8.1.0') });
  expect(await find()).toEqual({ path: join(bin, 'valkey-server'), env: {} });
});

test('fetches a Debian package into the cache once, also when asked twice at a time', async () => {
  const { home, said, find } = machineWith(debian('7.0.15'));
  const [first, second] = await Promise.all([find(), find()]);
  expect(second).toEqual(first);
  expect(existsSync(first.path)).toBe(true);
  expect(readdirSync(join(home, '.cache', 'keyloom'))).toEqual([`redis-${process.arch}`]);
  expect(said.splice(0)[0]).toContain(join(home, '.cache', 'keyloom'));
  expect(await find()).toEqual(first);
  expect(said).toEqual([]);
});

test('replaces a damaged cache', async () => {
  const { said, find } = machineWith(debian('7.0.15'));
  const binary = await find();
  writeFileSync(binary.path, '#!/bin/sh\nexit 127\n');
  expect(await find()).toEqual(binary);
  expect(said).toHaveLength(2);
});

test('installs with Homebrew', async () => {
  const brew = `case "$1" in --prefix) echo "$HOME/opt";; install) ${install('$HOME/opt/bin/redis-server', '8.0.0')};; esac`;
  const { home, find } = machineWith({ brew });
  expect((await find()).path).toBe(join(home, 'opt', 'bin', 'redis-server'));
});

test.for([
  { programs: {}, reason: 'Redis is not installed: ' },
  { programs: debian('6.0.16'), reason: "(the system's package is version 6)" },
  {
    programs: { 'apt-get': 'echo "E: Failed to fetch http://me:secret@mirror.invalid/x" >&2; exit 100' },
    reason: '(E: Failed to fetch http://mirror.invalid/x)',
  },
])('names the command to run when it gets none: $reason', async ({ programs, reason }) => {
  const { message } = await machineWith(programs)
    .find()
    .catch((error) => error);
  expect(message).toContain(reason);
  expect(message).toContain('docker run');
});
