import { execFile, spawnSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import { existsSync } from 'node:fs';
import { mkdir, mkdtemp, readFile, rename, rm } from 'node:fs/promises';
import { delimiter, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';

const run = promisify(execFile);
const pathOf = (relative: string): string => fileURLToPath(new URL(relative, import.meta.url));
const POM = pathOf('../pom.xml');
const CLIENT = pathOf('./JavaClient.java');
const CACHE = pathOf('../../../../.cache/kafka');

/** Small and quick to start, since several run side by side. */
export const JVM_FLAGS = ['-XX:+UseSerialGC', '-XX:TieredStopAtLevel=1', '-XX:-UsePerfData', '-Xss512k'];

const TOOLS = [
  ['javac', '-version', 'a JDK, 17 or later (default-jdk-headless)'],
  ['mvn', '-version', 'Maven (maven)'],
  ['kcat', '-V', 'kcat (kcat)'],
  ['openssl', 'version', 'OpenSSL (openssl)'],
] as const;

let classpath: Promise<string> | undefined;

/** The classpath of Kafka and the test client. The first call gets the jars from Maven Central. */
export function kafkaClasspath(): Promise<string> {
  classpath ??= prepare();
  return classpath;
}

async function prepare(): Promise<string> {
  const missing = TOOLS.filter(([command, flag]) => spawnSync(command, [flag], { stdio: 'ignore' }).error);
  if (missing.length > 0) {
    throw new Error(
      `The Kafka tests need ${missing.map(([, , name]) => name).join(', ')}. Debian's names are in brackets.`,
    );
  }
  const hash = createHash('sha256')
    .update(await readFile(POM))
    .update(await readFile(CLIENT));
  const folder = join(CACHE, hash.digest('hex').slice(0, 12));
  if (!existsSync(folder)) {
    await mkdir(CACHE, { recursive: true });
    const draft = await mkdtemp(join(CACHE, 'draft-'));
    try {
      const copy = ['dependency:copy-dependencies', `-DoutputDirectory=${draft}`];
      const maven = () => run('mvn', ['-B', '-q', '-f', POM, ...copy]);
      // Two test files that fill Maven's own cache at the same time can trip each other up.
      await maven()
        .catch(maven)
        .catch((error) => {
          throw new Error(`Maven could not get Kafka:\n${error.stdout}`, { cause: error });
        });
      await run('javac', ['-proc:none', '-cp', join(draft, '*'), '-d', draft, CLIENT]);
      // Another test file may have been quicker.
      await rename(draft, folder).catch((error) => existsSync(folder) || Promise.reject(error));
    } finally {
      await rm(draft, { recursive: true, force: true });
    }
  }
  return [folder, join(folder, '*')].join(delimiter);
}
