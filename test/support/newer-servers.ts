import { execFile } from 'node:child_process';
import { existsSync } from 'node:fs';
import { mkdir, mkdtemp, readdir, rename, rm, writeFile } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';

const SUITE = 'trixie';
const HOME = fileURLToPath(new URL(`../../.cache/debian-${SUITE}`, import.meta.url));
/** With that release's own C library and loader, they run on an older Debian too. */
const PACKAGES = [
  ...['valkey-tools', 'redis-tools', 'libc6', 'libssl3t64', 'libstdc++6', 'libgcc-s1', 'libatomic1'],
  ...['libjemalloc2', 'liblzf1', 'libsystemd0', 'libcap2', 'libzstd1', 'zlib1g'],
];

/** The command that starts Debian 13's `valkey` or `redis`. The first call fetches both, and installs nothing. */
export async function newerServer(name: string): Promise<string[]> {
  if (!existsSync(HOME)) await unpack();
  const lib = join(HOME, 'usr', 'lib');
  const libraries = join(lib, (await readdir(lib)).find((folder) => folder.includes('-linux-'))!);
  const loader = join(libraries, (await readdir(libraries)).find((file) => file.startsWith('ld-linux'))!);
  // Debian ships one program, which acts by the name it is called under.
  const program = join(HOME, 'usr', 'bin', `${name}-check-rdb`);
  return [loader, '--library-path', libraries, '--argv0', `${name}-server`, program];
}

async function unpack(): Promise<void> {
  await mkdir(dirname(HOME), { recursive: true });
  const work = await mkdtemp(`${HOME}-`);
  const run = (command: string, ...args: string[]) => promisify(execFile)(command, args, { cwd: work });
  const settings = [
    ...[`Dir::Etc::SourceList=${work}/sources.list`, 'Dir::Etc::SourceParts=-', 'Acquire::Languages=none'],
    ...[`Dir::State::Lists=${work}/lists`, `Dir::Cache=${work}/cache`],
  ].flatMap((setting) => ['-o', setting]);
  try {
    await mkdir(join(work, 'lists', 'partial'), { recursive: true });
    await mkdir(join(work, 'cache', 'archives', 'partial'), { recursive: true });
    const signer = '[signed-by=/usr/share/keyrings/debian-archive-keyring.gpg]';
    await writeFile(join(work, 'sources.list'), `deb ${signer} http://deb.debian.org/debian ${SUITE} main\n`);
    await run('apt-get', '-qq', ...settings, 'update');
    await run('apt-get', '-qq', ...settings, 'download', ...PACKAGES.map((name) => `${name}/${SUITE}`));
    for (const file of await readdir(work)) if (file.endsWith('.deb')) await run('dpkg', '-x', file, 'root');
    // Of two test files that fetch at once, the first one's copy stays.
    await rename(join(work, 'root'), HOME).catch((error) => {
      if (!existsSync(HOME)) throw error;
    });
  } finally {
    await rm(work, { recursive: true, force: true });
  }
}
