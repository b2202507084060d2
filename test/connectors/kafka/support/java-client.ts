import { spawn } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { createInterface } from 'node:readline';
import { tether } from '../../../support/tether.js';
import { until } from '../../../support/until.js';
import { JVM_FLAGS } from './jars.js';

type Bytes = string | Buffer | null;

export interface Sent {
  key?: Bytes;
  value: Bytes;
  partition?: number;
  timestamp?: number;
  headers?: [string, Bytes][];
}

/** Bytes are shown as UTF-8 text, unless another encoding is asked for. */
export interface Seen {
  partition: number;
  offset: number;
  timestamp: number;
  key: string | null;
  value: string | null;
  headers: [string, string | null][];
}

export interface JavaProducer {
  /** Gives the partition that each record went to. */
  send(topic: string, records: Sent[]): Promise<number[]>;
  begin(): Promise<void>;
  commit(): Promise<void>;
  abort(): Promise<void>;
}

type Row = [number, number, number, string | null, string | null, [string, string | null][]];
type Config = Record<string, string | number>;

const base64 = (bytes: Bytes | undefined): string | null =>
  bytes === null || bytes === undefined ? null : Buffer.from(bytes).toString('base64');

/** Kafka's Java clients, which write the tests' input and verify their output. */
export class JavaClient {
  private readonly child;
  private readonly waiting = new Map<number, { resolve(result: never): void; reject(error: Error): void }>();
  private commands = 0;
  private plain: Promise<JavaProducer> | undefined;

  constructor(
    classpath: string,
    brokers: string,
    private readonly replicas: number,
  ) {
    const flags = [...JVM_FLAGS, '-Xmx512m', '-Dfile.encoding=UTF-8', '-Dorg.slf4j.simpleLogger.defaultLogLevel=off'];
    this.child = tether(
      spawn('java', [...flags, '-cp', classpath, 'JavaClient', brokers], { stdio: ['pipe', 'pipe', 'inherit'] }),
    );
    createInterface({ input: this.child.stdout }).on('line', (line) => {
      const { id, result, error } = JSON.parse(line);
      if (error) this.waiting.get(id)?.reject(new Error(error));
      else this.waiting.get(id)?.resolve(result as never);
      this.waiting.delete(id);
    });
  }

  call<Result = void>(action: string, fields: object = {}): Promise<Result> {
    const id = this.commands++;
    this.child.stdin.write(`${JSON.stringify({ id, do: action, ...fields })}\n`);
    return new Promise<Result>((resolve, reject) => this.waiting.set(id, { resolve, reject }));
  }

  /** Creates a topic, under a new name unless one is given, and waits for its leaders. */
  async topic(partitions = 1, config: Config = {}, topic = `t-${randomUUID().slice(0, 8)}`): Promise<string> {
    await this.call('createTopic', { topic, partitions, config, replicas: this.replicas });
    await this.inSync(topic);
    return topic;
  }

  layout(topic: string): Promise<{ leader: number; replicas: number[]; inSync: number }[]> {
    return this.call('layout', { topic });
  }

  async inSync(topic: string): Promise<void> {
    const ready = async () => (await this.layout(topic)).every((p) => p.leader >= 0 && p.inSync === this.replicas);
    await until(ready, `the replicas of ${topic}`, 120_000);
  }

  /** Makes one of a partition's replicas its leader. */
  async lead(topic: string, partition: number, leader: number): Promise<void> {
    await until(async () => {
      const now = (await this.layout(topic))[partition]!;
      if (now.leader === leader) return true;
      await this.call('lead', { topic, partition, replicas: [...new Set([leader, ...now.replicas])] });
    }, `broker ${leader} to lead ${topic}:${partition}`);
  }

  async producer(config: Config = {}): Promise<JavaProducer> {
    const producer = randomUUID();
    // With several requests in flight, this client can get stuck for good on a topic that was just created.
    await this.call('producer', { producer, config: { 'max.in.flight.requests.per.connection': 1, ...config } });
    return {
      send: (topic, sent) => {
        const records = sent.map(({ key, value, headers = [], ...rest }) => ({
          ...rest,
          key: base64(key),
          value: base64(value),
          headers: headers.map(([name, bytes]) => [name, base64(bytes)]),
        }));
        return this.call('send', { producer, topic, records });
      },
      begin: () => this.call('beginTransaction', { producer }),
      commit: () => this.call('commitTransaction', { producer }),
      abort: () => this.call('abortTransaction', { producer }),
    };
  }

  transactional(): Promise<JavaProducer> {
    return this.producer({ 'transactional.id': randomUUID(), 'transaction.timeout.ms': 600_000 });
  }

  async send(topic: string, records: Sent[]): Promise<number[]> {
    this.plain ??= this.producer({ 'max.request.size': 8_000_000, 'metadata.max.age.ms': 500, 'batch.size': 65_536 });
    return (await this.plain).send(topic, records);
  }

  /** What the topic holds now, by partition and offset. */
  async read(topic: string, { committed = true, encoding = 'utf8' as BufferEncoding } = {}): Promise<Seen[]> {
    const config = { 'isolation.level': committed ? 'read_committed' : 'read_uncommitted', 'fetch.max.wait.ms': 10 };
    const text = (bytes: string | null) => (bytes === null ? null : Buffer.from(bytes, 'base64').toString(encoding));
    return (await this.call<Row[]>('read', { topic, config }))
      .map(([partition, offset, timestamp, key, value, headers]): Seen => {
        const named = headers.map(([name, bytes]): Seen['headers'][0] => [name, text(bytes)]);
        return { partition, offset, timestamp, key: text(key), value: text(value), headers: named };
      })
      .sort((a, b) => a.partition - b.partition || a.offset - b.offset);
  }

  /** Waits for `count` committed records: a transaction shows only a moment after its commit is acknowledged. */
  async readAtLeast(topic: string, count: number, encoding?: BufferEncoding): Promise<Seen[]> {
    return until(async () => {
      const seen = await this.read(topic, { encoding });
      return seen.length >= count && seen;
    }, `${count} records in ${topic}`);
  }

  /** A group's committed offsets, by `topic:partition`. */
  offsets(group: string): Promise<Record<string, number>> {
    return this.call('offsets', { group });
  }

  stop(): void {
    this.child.kill('SIGKILL');
  }
}
