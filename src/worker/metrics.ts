import { once } from 'node:events';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { Counter, collectDefaultMetrics, Gauge, Histogram, Registry } from 'prom-client';
import { Tally } from '../actors/tally.js';
import { messageOf } from '../describe.js';
import { SetupError } from '../errors.js';

const TALLIES: [name: string, help: string, field: 'messages' | 'timers' | 'emitted' | 'retries' | 'late'][] = [
  ['keyloom_messages_total', 'Attempts at messages and records, retries included.', 'messages'],
  ['keyloom_timers_fired_total', 'Attempts at timers.', 'timers'],
  ['keyloom_records_emitted_total', 'Records emitted.', 'emitted'],
  ['keyloom_retries_total', 'Attempts that failed and will be retried.', 'retries'],
  ['keyloom_late_records_total', 'Records that came too late.', 'late'],
];

/** One worker's metrics. The path of a record only adds to plain numbers, which are read at each scrape. */
export class Metrics {
  private readonly registry = new Registry();
  private readonly tallies = new Map<string, Tally>();
  readonly sourceRecords = this.counter('keyloom_source_records_total', 'Records read.', 'source');
  readonly sinkRecords = this.counter('keyloom_sink_records_total', 'Records delivered.', 'sink');
  readonly deadLetters = this.counter('keyloom_dead_letters_total', 'Dead letters made.', 'operator');
  readonly commits = this.counter('keyloom_commits_total', 'Commits to Redis.');
  readonly checkpoints = this.counter('keyloom_checkpoints_total', 'Checkpoints coordinated.', 'result');
  readonly uploadedBytes = this.counter('keyloom_checkpoint_uploaded_bytes_total', 'Checkpoint data uploaded.');
  readonly restores = this.counter('keyloom_restores_total', 'Checkpoints restored.');
  readonly keyGroups = this.gauge('keyloom_key_groups', 'Key groups that this worker owns.');
  readonly cacheBytes = this.gauge('keyloom_cache_bytes', 'Estimated memory taken by cached state.');
  readonly backlogBytes = this.gauge('keyloom_backlog_bytes', 'Unprocessed messages of the whole job.');
  readonly outputBytes = this.gauge('keyloom_undelivered_output_bytes', 'Undelivered output of the whole job.');
  readonly checkpointSeconds = new Histogram({
    name: 'keyloom_checkpoint_duration_seconds',
    help: 'How long completed checkpoints took.',
    buckets: [0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 300],
    registers: [this.registry],
  });

  constructor(job: string) {
    // Prometheus itself sets the label `job`.
    this.registry.setDefaultLabels({ keyloom_job: job });
    const { tallies } = this;
    for (const [name, help, field] of TALLIES) {
      new Counter({
        name,
        help,
        labelNames: ['operator'],
        registers: [this.registry],
        collect(): void {
          this.reset();
          for (const [operator, tally] of tallies) this.inc({ operator }, tally[field]);
        },
      });
    }
  }

  tallyOf(operator: string): Tally {
    if (!this.tallies.has(operator)) this.tallies.set(operator, new Tally());
    return this.tallies.get(operator)!;
  }

  lateRecords(): [operator: string, count: number][] {
    return Array.from(this.tallies, ([operator, { late }]) => [operator, late]);
  }

  /** The answer to a scrape. */
  async scrape(): Promise<{ contentType: string; text: string }> {
    return { contentType: this.registry.contentType, text: await this.registry.metrics() };
  }

  /** Serves `/metrics`. */
  async serve(port: number, host: string): Promise<{ port: number; close(): void }> {
    const server = createServer((request, response) => {
      if (request.method !== 'GET' || request.url?.split('?')[0] !== '/metrics') {
        response.writeHead(404, { 'content-type': 'text/plain' }).end('Only GET /metrics is served here.\n');
        return;
      }
      this.registry.metrics().then(
        (text) => response.writeHead(200, { 'content-type': this.registry.contentType }).end(text),
        () => response.writeHead(500).end(),
      );
    });
    await once(server.listen(port, host), 'listening').catch((error: unknown) => {
      throw new SetupError(`Metrics cannot be served on ${host}:${port}: ${messageOf(error)}.`);
    });
    collectDefaultMetrics({ register: this.registry });
    return { port: (server.address() as AddressInfo).port, close: () => server.close().closeAllConnections() };
  }

  private counter(name: string, help: string, ...labelNames: string[]): Counter {
    return new Counter({ name, help, labelNames, registers: [this.registry] });
  }

  private gauge(name: string, help: string): Gauge {
    return new Gauge({ name, help, registers: [this.registry] });
  }
}
