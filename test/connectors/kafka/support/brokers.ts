import { type ChildProcess, execFile, spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtemp, readFile, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { afterAll, beforeAll } from 'vitest';
import { reservePort } from '../../../support/ports.js';
import { startProxy, type TestProxy } from '../../../support/proxy.js';
import { tether, tetherFolder } from '../../../support/tether.js';
import { JVM_FLAGS, kafkaClasspath } from './jars.js';
import { JavaClient } from './java-client.js';

export interface KafkaPlan {
  nodes?: number;
  /** More listeners on each node, by name, with their security protocols. */
  listeners?: Record<string, string>;
  /** Adds a listener to the first node that is reached through a proxy, for a cluster of one. */
  proxied?: boolean;
  config?: Record<string, string | number>;
  /** More arguments for formatting the storage, such as SCRAM users. */
  format?: string[];
}

export interface TestBroker {
  /** The address of a listener. */
  address(listener?: string): string;
  /** The file that holds the start of a topic's partition 0. */
  firstSegment(topic: string): string;
  /** The compressions in the first segment of a topic's partition 0, as they are on disk. */
  storedCodecs(topic: string): Promise<string[]>;
  stop(signal?: NodeJS.Signals): Promise<void>;
  start(): Promise<void>;
}

export interface TestKafka {
  brokers: string;
  /** The node with id n is at index n - 1. */
  nodes: TestBroker[];
  java: JavaClient;
  proxy: TestProxy;
  stop(): Promise<void>;
}

/** Runs real KRaft brokers on loopback for the tests of one file. The result is filled in before the first test. */
export function useKafka(plan: KafkaPlan | (() => Promise<KafkaPlan>) = {}): TestKafka {
  const kafka = {} as TestKafka;
  beforeAll(async () => {
    Object.assign(kafka, await startKafka(typeof plan === 'function' ? await plan() : plan));
  }, 600_000);
  afterAll(() => kafka.stop?.());
  return kafka;
}

export async function startKafka(plan: KafkaPlan): Promise<TestKafka> {
  const classpath = await kafkaClasspath();
  const folder = await mkdtemp(join(tmpdir(), 'keyloom-kafka-'));
  const untether = tetherFolder(folder);
  const protocols = {
    PLAIN: 'PLAINTEXT',
    CONTROLLER: 'PLAINTEXT',
    ...plan.listeners,
    ...(plan.proxied && { PROXIED: 'PLAINTEXT' }),
  };
  const names = Object.keys(protocols);
  const count = plan.nodes ?? 1;
  const reserved = await Promise.all(Array.from({ length: count * names.length }, reservePort));
  const portOf = (node: number, name: string): number => reserved[node * names.length + names.indexOf(name)]!.port;
  const proxy = (plan.proxied ? await startProxy({ port: portOf(0, 'PROXIED') }) : undefined) as TestProxy;
  const publicOf = (node: number, name: string) => `127.0.0.1:${name === 'PROXIED' ? proxy.port : portOf(node, name)}`;
  const indexes = Array.from({ length: count }, (_, node) => node);

  const nodes = await Promise.all(
    indexes.map(async (node): Promise<TestBroker> => {
      const file = join(folder, `${node}.properties`);
      const config = {
        ...smallCluster(count),
        'node.id': node + 1,
        'log.dirs': join(folder, `data-${node}`),
        'controller.quorum.voters': indexes.map((each) => `${each + 1}@${publicOf(each, 'CONTROLLER')}`).join(),
        listeners: names.map((name) => `${name}://127.0.0.1:${portOf(node, name)}`).join(),
        'advertised.listeners': names.map((name) => `${name}://${publicOf(node, name)}`).join(),
        'listener.security.protocol.map': Object.entries(protocols)
          .map((pair) => pair.join(':'))
          .join(),
        ...plan.config,
      };
      await writeFile(
        file,
        Object.entries(config)
          .map((pair) => pair.join('='))
          .join('\n'),
      );
      const format = ['kafka.tools.StorageTool', 'format', '-t', 'keyloom-test-clusterAA', '-c', file];
      await promisify(execFile)('java', [...JVM_FLAGS, '-cp', classpath, ...format, ...(plan.format ?? [])]);
      const firstSegment = (topic: string) => join(config['log.dirs'], `${topic}-0`, `${'0'.repeat(20)}.log`);
      return {
        address: (name = 'PLAIN') => publicOf(node, name),
        firstSegment,
        storedCodecs: (topic) => storedCodecs(firstSegment(topic)),
        ...brokerProcess(classpath, file),
      };
    }),
  );

  const brokers = nodes.map((node) => node.address()).join();
  await Promise.all(nodes.map((node) => node.start()));
  const java = new JavaClient(classpath, brokers, count);
  const stop = async (): Promise<void> => {
    java.stop();
    await Promise.all([...nodes.map((node) => node.stop()), proxy?.stop()]);
    await rm(folder, { recursive: true, force: true, maxRetries: 5 });
    untether();
    for (const { release } of reserved) release();
  };
  return { brokers, nodes, java, proxy, stop };
}

function smallCluster(nodes: number): Record<string, string | number> {
  return {
    'process.roles': 'broker,controller',
    'controller.listener.names': 'CONTROLLER',
    'inter.broker.listener.name': 'PLAIN',
    'offsets.topic.num.partitions': 3,
    'offsets.topic.replication.factor': nodes,
    'transaction.state.log.num.partitions': 3,
    'transaction.state.log.replication.factor': nodes,
    'transaction.state.log.min.isr': Math.min(nodes, 2),
    'min.insync.replicas': Math.min(nodes, 2),
    'auto.leader.rebalance.enable': 'false',
    'group.initial.rebalance.delay.ms': 0,
    'log.retention.ms': -1,
    'log.cleaner.dedupe.buffer.size': 4_000_000,
    'log.cleaner.backoff.ms': 500,
    'log.index.size.max.bytes': 100_000,
    'num.network.threads': 1,
    'num.io.threads': 3,
    'controller.quorum.fetch.timeout.ms': 5000,
    'broker.heartbeat.interval.ms': 500,
    'broker.session.timeout.ms': nodes === 1 ? 3000 : 6000,
  };
}

function brokerProcess(classpath: string, file: string): Pick<TestBroker, 'start' | 'stop'> {
  let server: ChildProcess | undefined;
  const logging = ['defaultLogLevel=error', 'log.kafka.server.KafkaRaftServer=info'];
  const flags = [...JVM_FLAGS, '-Xmx400m', ...logging.map((setting) => `-Dorg.slf4j.simpleLogger.${setting}`)];
  return {
    start: () =>
      new Promise((resolve, reject) => {
        server = tether(
          spawn('java', [...flags, '-cp', classpath, 'kafka.Kafka', file], { stdio: ['ignore', 'ignore', 'pipe'] }),
        );
        let output = '';
        server.stderr!.on('data', (chunk: Buffer) => {
          output = output.slice(-4000) + chunk;
          if (output.includes('Kafka Server started')) resolve();
        });
        server.once('error', reject).once('close', () => reject(new Error(`Kafka did not start:\n${output}`)));
      }),
    async stop(signal = 'SIGKILL') {
      if (!server || server.exitCode !== null || server.signalCode !== null) return;
      server.kill(signal);
      await once(server, 'exit');
    },
  };
}

async function storedCodecs(segment: string): Promise<string[]> {
  const log = await readFile(segment);
  const codecs = new Set<string>();
  for (let at = 0; at < log.length; at += 12 + log.readInt32BE(at + 8)) {
    const attributes = log.readInt16BE(at + 21);
    const isMarker = attributes & 0x20;
    if (!isMarker) codecs.add(['none', 'gzip', 'snappy', 'lz4', 'zstd'][attributes & 7]!);
  }
  return [...codecs];
}
