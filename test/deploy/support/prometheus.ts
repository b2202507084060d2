import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { onTestFinished } from 'vitest';
import { stringify } from 'yaml';
import { reservePort } from '../../support/ports.js';
import { scratch } from '../../support/scratch.js';
import { tether } from '../../support/tether.js';
import { DEPLOY, tool } from './tools.js';

export interface Sample {
  metric: Record<string, string>;
  value: [time: number, value: string];
}

export interface TestPrometheus {
  /** The `data` of an answer of the HTTP API. */
  get<Data>(path: string, parameters?: Record<string, string>): Promise<Data>;
  query(query: string): Promise<Sample[]>;
}

/** A real Prometheus on loopback, with the chart's rules. It scrapes these ports alone, as pods in the namespace `jobs`. */
export async function startPrometheus(ports: number[]): Promise<TestPrometheus> {
  const folder = scratch();
  const targets = ports.map((port) => `127.0.0.1:${port}`);
  const config = {
    global: { scrape_interval: '1s', evaluation_interval: '1s' },
    rule_files: [join(DEPLOY, 'chart/files/alerts.yaml')],
    scrape_configs: [{ job_name: 'keyloom', static_configs: [{ targets, labels: { namespace: 'jobs' } }] }],
  };
  writeFileSync(join(folder, 'prometheus.yml'), stringify(config));
  const { port, release } = await reservePort();
  const args = ['--config.file=prometheus.yml', '--storage.tsdb.path=data', `--web.listen-address=127.0.0.1:${port}`];
  const server = tether(spawn(tool('prometheus'), [...args, '--log.level=error'], { cwd: folder, stdio: 'inherit' }));
  const ended = once(server, 'exit');
  onTestFinished(async () => {
    server.kill('SIGKILL');
    await ended;
    release();
  });

  async function get<Data>(path: string, parameters: Record<string, string> = {}): Promise<Data> {
    const response = await fetch(`http://127.0.0.1:${port}/api/v1/${path}?${new URLSearchParams(parameters)}`);
    if (!response.ok) throw new Error(`Prometheus refused ${JSON.stringify(parameters)}: ${await response.text()}`);
    return ((await response.json()) as { data: Data }).data;
  }
  return { get, query: async (query) => (await get<{ result: Sample[] }>('query', { query })).result };
}
