import { execFile, spawnSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import { existsSync } from 'node:fs';
import { mkdir, mkdtemp, readFile, rename, rm, writeFile } from 'node:fs/promises';
import { delimiter, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { scratch } from '../../support/scratch.js';
import { tether } from '../../support/tether.js';

const JAVA = fileURLToPath(new URL('../java', import.meta.url));
const CACHE = fileURLToPath(new URL('../../../.cache/flink', import.meta.url));
const JVM_FLAGS = ['-Xmx768m', '-XX:+UseSerialGC', '-XX:TieredStopAtLevel=1', '-XX:-UsePerfData'];

/** Has a real Flink answer the cases. The family `clock-windows` is the class in `java/ClockWindows.java`. */
export async function askFlink<Answer>(family: string, cases: unknown[]): Promise<Answer[]> {
  const oracle = family.replace(/(?:^|-)(.)/g, (_, letter: string) => letter.toUpperCase());
  const folder = scratch();
  const classpath = ['-cp', [folder, join(await jars(), '*')].join(delimiter)];
  const [casesFile, answersFile] = [join(folder, 'cases.json'), join(folder, 'answers.json')];
  await writeFile(casesFile, JSON.stringify(cases));
  const compile = ['-proc:none', '-encoding', 'UTF-8', '-sourcepath', JAVA, '-d', folder, join(JAVA, `${oracle}.java`)];
  await run('javac', [...JVM_FLAGS.map((flag) => `-J${flag}`), ...classpath, ...compile]);
  await run('java', [
    ...JVM_FLAGS,
    `-Djava.io.tmpdir=${folder}`,
    ...classpath,
    'Oracle',
    oracle,
    casesFile,
    answersFile,
  ]);
  return JSON.parse(await readFile(answersFile, 'utf8'));
}

/** The folder with Flink's jars. The first call gets them from Maven Central. */
async function jars(): Promise<string> {
  if (['javac', 'mvn'].some((tool) => spawnSync(tool, ['-version'], { stdio: 'ignore' }).error)) {
    throw new Error('Running Flink takes a JDK, 17 or later, and Maven. On Debian: default-jdk-headless and maven.');
  }
  const pom = join(JAVA, 'pom.xml');
  const digest = createHash('sha256').update(await readFile(pom));
  const folder = join(CACHE, digest.digest('hex').slice(0, 12));
  if (existsSync(folder)) return folder;
  await mkdir(CACHE, { recursive: true });
  const draft = await mkdtemp(`${folder}-`);
  try {
    await run('mvn', ['-B', '-q', '-f', pom, 'dependency:copy-dependencies', `-DoutputDirectory=${draft}`]);
    await rename(draft, folder);
  } catch (error) {
    // Another run may have been quicker.
    if (!existsSync(folder)) throw error;
  } finally {
    await rm(draft, { recursive: true, force: true });
  }
  return folder;
}

function run(command: string, args: string[]): Promise<void> {
  return new Promise((resolve, reject) => {
    tether(
      execFile(command, args, (error, stdout, stderr) =>
        error ? reject(new Error(`${command} failed:\n${stdout}${stderr}`)) : resolve(),
      ),
    );
  });
}
