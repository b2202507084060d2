import { cpSync, existsSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { parse } from 'yaml';
import { scratch } from '../support/scratch.js';
import { servicesOf } from './support/compose.js';
import { unreadVariables } from './support/known-variables.js';
import { DEPLOY, deployFile, outputOf, tool } from './support/tools.js';

test('Compose accepts the file, with pinned images, loopback ports and files that exist', async () => {
  const services = await servicesOf();
  expect(Object.keys(services)).toEqual(expect.arrayContaining(['redis', 's3', 'kafka', 'prometheus', 'grafana']));
  for (const [name, { image, build, ports = [], volumes = [], environment = {} }] of Object.entries(services)) {
    if (build) expect(join(build.context, build.dockerfile)).toBe(join(DEPLOY, 'Dockerfile'));
    else expect(image).toMatch(/:v?\d+\.\d+/);
    for (const port of ports) expect(port, name).toMatch(/^127\.0\.0\.1:/);
    const mounted = volumes.map((volume) => volume.split(':')[0]!).filter((source) => source.startsWith('/'));
    expect(mounted.filter((source) => !existsSync(source))).toEqual([]);
    expect(unreadVariables(Object.keys(environment), 'run')).toEqual([]);
  }
});

test('Compose refuses a misspelt field', async () => {
  const folder = scratch();
  cpSync(DEPLOY, folder, { recursive: true });
  writeFileSync(join(folder, 'compose.yaml'), deployFile('compose.yaml').replace('stop_grace_period', 'stop_grace'));
  await expect(servicesOf(join(folder, 'compose.yaml'))).rejects.toThrow(/stop_grace/);
});

test("Prometheus's settings are valid as they are mounted, and name every worker", async () => {
  const services = await servicesOf();
  const root = scratch();
  for (const [source, target] of services.prometheus!.volumes!.map((volume) => volume.split(':'))) {
    cpSync(source!, join(root, target!));
  }
  const checked = await outputOf(tool('promtool'), ['check', 'config', join(root, 'etc/prometheus/prometheus.yml')]);
  expect(checked).toContain('1 rule files found');
  const workers = Object.keys(services).filter((name) => services[name]!.build);
  const port = /^EXPOSE (\d+)/m.exec(deployFile('Dockerfile'))![1];
  const [{ targets }] = parse(deployFile('compose/prometheus.yaml')).scrape_configs[0].static_configs;
  expect(targets).toEqual(workers.map((name) => `${name}:${port}`));
});
