import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtemp, readdir, readFile, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { delimiter, join } from 'node:path';
import { createInterface } from 'node:readline';
import { pathToFileURL } from 'node:url';
import { tether, tetherFolder } from '../../test/support/tether.js';
import { type Spent, throughput } from '../harness/stopwatch.js';
import { CHECKPOINT_MS, type Cleanup, type Contender, type Figures } from '../harness/trial.js';
import { type Channel, throughFiles } from '../workloads/channel.js';
import { passesOf } from '../workloads/inputs.js';
import { OUT_OF_ORDER_MS, type Workload } from '../workloads/workload.js';
import { cached, runTool } from './fetched.js';

const SOURCES = join(import.meta.dirname, '../flink');
const BACKENDS = { rocksdb: 'rocksdb', heap: 'hashmap' };
/** The collector with the highest throughput, and a heap that never has to grow. */
const FULL_SPEED = ['-XX:+UseParallelGC', '-Xms3g', '-Xmx3g'];
const QUICK_START = ['-XX:+UseSerialGC', '-XX:TieredStopAtLevel=1', '-Xmx1g'];

type Cluster = (orders: object) => Promise<Spent & { checkpoints: number }>;

/** The first call gets Flink's jars from Maven Central. */
async function classpath(): Promise<string> {
  const pom = join(SOURCES, 'pom.xml');
  const folder = await cached('flink', await readFile(pom, 'utf8'), (draft) =>
    runTool('mvn', ['-B', '-q', '-f', pom, 'dependency:copy-dependencies', `-DoutputDirectory=${draft}`]),
  );
  const jars = join(folder, '*');
  const files = (await readdir(SOURCES)).filter((name) => name.endsWith('.java')).map((name) => join(SOURCES, name));
  const texts = await Promise.all(files.map((file) => readFile(file, 'utf8')));
  const classes = await cached('flink-jobs', folder + texts.join(), (draft) =>
    runTool('javac', ['-proc:none', '-cp', jars, '-d', draft, ...files]),
  );
  return [classes, jars].join(delimiter);
}

async function startFlink(cleanup: Cleanup, flags: string[], slots: number): Promise<Cluster> {
  const path = await classpath();
  const folder = await mkdtemp(join(tmpdir(), 'keyloom-flink-'));
  cleanup.defer(tetherFolder(folder));
  cleanup.defer(() => rm(folder, { recursive: true, force: true, maxRetries: 5 }));
  const args = [...flags, '-XX:-UsePerfData', `-Djava.io.tmpdir=${folder}`, '-cp', path, 'Main', String(slots)];
  const java = tether(spawn('java', args, { stdio: ['pipe', 'pipe', 'inherit'] }));
  cleanup.defer(() => java.kill('SIGKILL') && once(java, 'exit'));
  java.stdin.on('error', () => {});
  const answers = createInterface(java.stdout)[Symbol.asyncIterator]();
  return async (orders) => {
    java.stdin.write(`${JSON.stringify(orders)}\n`);
    const { value, done } = await answers.next();
    if (done) throw new Error('Flink has ended. Its error is above.');
    return JSON.parse(value);
  };
}

/** A quick run starts one cluster for all its jobs. */
let shared: Promise<Cluster> | undefined;

function flink(workload: Workload, total: number, backend: string, parallelism: number, channel: Channel): Contender {
  return async (trial) => {
    const { suite, folder } = trial;
    if (suite.quick) shared ??= startFlink(suite.cleanup, QUICK_START, 2);
    const run = await (shared ?? startFlink(trial.cleanup, FULL_SPEED, parallelism));
    const checkpoints = pathToFileURL(join(folder, 'checkpoints')).href;
    const checkedKeys = join(folder, 'keys.txt');
    const job = { job: workload.job, checkpointMs: CHECKPOINT_MS, outOfOrderMs: OUT_OF_ORDER_MS };
    let figures: Figures = {};
    for (const { name, events } of passesOf(suite.scaled(total), suite.quick)) {
      const { io, results } = await channel(trial, name, workload, events, parallelism);
      await writeFile(checkedKeys, workload.checkedKeys?.(events).join('\n') ?? '');
      const spent = await run({ ...job, io, backend, parallelism, checkpoints, checkedKeys });
      if (name === 'timed') suite.inputs.check(workload, events, await results());
      figures = { ...throughput(events, spent), checkpoints: spent.checkpoints };
    }
    return figures;
  };
}

/** Flink with each kind of state, at parallelism 1 and 2: `flink-rocksdb-1` to `flink-heap-2`. */
export function flinks(workload: Workload, events: number, channel = throughFiles): Record<string, Contender> {
  return Object.fromEntries(
    Object.entries(BACKENDS).flatMap(([name, backend]) =>
      [1, 2].map((parallelism) => [
        `flink-${name}-${parallelism}`,
        flink(workload, events, backend, parallelism, channel),
      ]),
    ),
  );
}
