import { spawnSync } from 'node:child_process';
import { appendFileSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import type { IScaledObject } from '@kubernetes-models/keda/keda.sh/v1alpha1/ScaledObject';
import { expect, onTestFinished, test } from 'vitest';
import { parse } from 'yaml';
import { stage } from '../support/running.js';
import { scratch } from '../support/scratch.js';
import { until } from '../support/until.js';
import { Fleet } from '../support/workers.js';
import { EVERYTHING, find, render } from './support/chart.js';
import { type Sample, startPrometheus } from './support/prometheus.js';
import { deployFile, outputOf, tool } from './support/tools.js';

interface Dashboard {
  templating: { list: { name: string; type: string; query: string }[] };
  panels: { targets?: { expr: string; legendFormat: string }[] }[];
}

const ALERT_TESTS = fileURLToPath(new URL('alert-tests.yaml', import.meta.url));
const rules: { alert: string; expr: string }[] = parse(deployFile('chart/files/alerts.yaml')).groups[0].rules;
const dashboard: Dashboard = JSON.parse(deployFile('chart/files/dashboard.json'));

const asGrafanaWould = (query: string): string =>
  query.replaceAll('$namespace', '.*').replaceAll('$job', 'visits').replaceAll('$__rate_interval', '1m');

const captures = (text: string, pattern: RegExp): string[] => Array.from(text.matchAll(pattern), (match) => match[1]!);

/** Two worker processes, with records that keep coming. Resolves with their ports. */
async function busyWorkers(): Promise<number[]> {
  const { redis, checkpoints } = await stage();
  const folder = scratch();
  const params = { redis: redis.url, file: join(folder, 'lines.jsonl'), out: join(folder, 'out') };
  writeFileSync(params.file, '');
  const client = redis.client();
  const feeding = setInterval(() => {
    appendFileSync(params.file, '1\n');
    client.xadd('clicks', '*', 'path', '/').catch(() => {});
  }, 10);
  const fleet = new Fleet({ job: new URL('monitored-job.ts', import.meta.url), params, redis: redis.url, checkpoints });
  onTestFinished(() => clearInterval(feeding));
  return (await fleet.add(2)).map(({ port }) => port!);
}

test('promtool passes the tests of the alerts, and each alert fires in one', async () => {
  await outputOf(tool('promtool'), ['test', 'rules', ALERT_TESTS]);
  const checks: { alertname: string; exp_alerts: unknown[] }[] = parse(readFileSync(ALERT_TESTS, 'utf8')).tests.flatMap(
    (test: { alert_rule_test: unknown[] }) => test.alert_rule_test,
  );
  const fired = checks.filter(({ exp_alerts }) => exp_alerts.length > 0).map(({ alertname }) => alertname);
  expect(new Set(fired)).toEqual(new Set(rules.map(({ alert }) => alert)));
});

test('from two workers, Prometheus has data for the dashboard, the alerts and the autoscaler', async () => {
  const ports = await busyWorkers();
  const prometheus = await startPrometheus(ports);
  await until(
    async () => (await prometheus.query('keyloom_key_groups == 4')).length === 2,
    'both workers to be scraped',
  );

  const { triggers } = find<IScaledObject>(await render(EVERYTHING), 'ScaledObject').spec;
  const scalers = triggers.filter(({ type }) => type === 'prometheus').map(({ metadata }) => metadata.query!);
  expect(scalers).toHaveLength(2);
  const panels = dashboard.panels.flatMap(({ targets = [] }) => targets);
  expect(panels.length).toBeGreaterThan(30);
  const wanted: { query: string; labels: string[] }[] = [
    ...panels.map(({ expr, legendFormat }) => ({
      query: asGrafanaWould(expr),
      labels: captures(legendFormat, /{{(\w+)}}/g),
    })),
    ...rules.flatMap(({ expr }) => {
      const labels = captures(expr, /by \((.*?)\)/g).flatMap((list) => list.split(', '));
      return captures(expr, /\b((?:keyloom|nodejs)_(?!job\b)\w+(?:{.*?})?)/g).map((query) => ({ query, labels }));
    }),
    ...scalers.map((query) => ({ query, labels: [] })),
  ];
  const withoutData = async (queries: typeof wanted): Promise<string[]> => {
    const lacking: string[] = [];
    for (const { query, labels } of queries) {
      const fits = ({ metric, value }: Sample): boolean =>
        Number.isFinite(Number(value[1])) && labels.every((label) => label in metric);
      const samples = await prometheus.query(query);
      if (samples.length === 0 || !samples.every(fits)) lacking.push(query);
    }
    return lacking;
  };
  await expect.poll(() => withoutData(wanted), { timeout: 60_000, interval: 1000 }).toEqual([]);
  const spoilt = [
    { query: 'sum(keyloom_backlog_byte)', labels: [] },
    { query: 'sum by (step) (keyloom_messages_total)', labels: ['step'] },
  ];
  expect(await withoutData(spoilt)).toHaveLength(2);

  // KEDA takes a single figure.
  for (const query of scalers) expect(await prometheus.query(query)).toHaveLength(1);

  const choices: Record<string, string[]> = {};
  for (const { name, query } of dashboard.templating.list.filter(({ type }) => type === 'query')) {
    const [, series, label] = /^label_values\((.*), (\w+)\)$/.exec(asGrafanaWould(query))!;
    choices[name] = await prometheus.get(`label/${label}/values`, { 'match[]': series! });
  }
  expect(choices).toEqual({ namespace: ['jobs'], job: ['visits'] });

  const health = async () => (await prometheus.get<{ groups: { rules: object[] }[] }>('rules')).groups[0]!.rules;
  await expect
    .poll(health, { timeout: 30_000 })
    .toMatchObject(rules.map(({ alert }) => ({ name: alert, health: 'ok', state: 'inactive' })));

  for (const port of ports) {
    const input = await (await fetch(`http://127.0.0.1:${port}/metrics`)).text();
    const { status, stderr } = spawnSync(tool('promtool'), ['check', 'metrics'], { input, encoding: 'utf8' });
    expect({ status, stderr }).toEqual({ status: 0, stderr: '' });
  }
});
