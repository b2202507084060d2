import { join } from 'node:path';
import type { IScaledObject } from '@kubernetes-models/keda/keda.sh/v1alpha1/ScaledObject';
import type { IDeployment } from 'kubernetes-models/apps/v1';
import { expect, test } from 'vitest';
import { parse } from 'yaml';
import { containerOf, EVERYTHING, find, REQUIRED, render, variablesOf } from './support/chart.js';
import { unreadVariables } from './support/known-variables.js';
import { faultsOf } from './support/schemas.js';
import { DEPLOY, deployFile, outputOf, tool } from './support/tools.js';

const ALWAYS = ['Deployment', 'NetworkPolicy', 'PodDisruptionBudget', 'Service', 'ServiceAccount'];
const OPTIONAL = ['ConfigMap', 'PodMonitor', 'PrometheusRule', 'ScaledObject'];

test.for([
  { name: 'the defaults', options: REQUIRED, kinds: ALWAYS },
  { name: 'everything on', options: EVERYTHING, kinds: [...ALWAYS, ...OPTIONAL] },
  { name: 'a stopped job', options: [...EVERYTHING, '--set=stopped=true'], kinds: [...ALWAYS, ...OPTIONAL] },
])('with $name, the manifests fit the API schemas', async ({ options, kinds }) => {
  await outputOf(tool('helm'), ['lint', '--strict', join(DEPLOY, 'chart'), ...options]);
  const manifests = await render(options);
  expect(new Set(manifests.map(({ kind }) => kind))).toEqual(new Set(kinds));
  for (const manifest of manifests) expect(faultsOf(manifest), manifest.kind).toEqual([]);
});

test('a misspelt field or a wrong type fails that check, also in custom resources', async () => {
  const manifests = await render(EVERYTHING);
  const spoilt = (kind: string, right: string, wrong: string) =>
    faultsOf(JSON.parse(JSON.stringify(find(manifests, kind)).replace(right, wrong)));
  expect(spoilt('Deployment', 'readinessProbe', 'readynessProbe')).toContain(
    '/spec/template/spec/containers/0/readynessProbe is unknown',
  );
  expect(spoilt('Deployment', '"containerPort":8080', '"containerPort":"8080"')).toEqual([
    '/spec/template/spec/containers/0/ports/0/containerPort must be integer',
  ]);
  expect(spoilt('ScaledObject', 'maxReplicaCount', 'maxReplicas')).toEqual(['/spec/maxReplicas is unknown']);
  expect(spoilt('PodMonitor', 'interval', 'intervall')).toEqual(['/spec/podMetricsEndpoints/0/intervall is unknown']);
  expect(spoilt('PrometheusRule', '"for"', '"fro"')).toEqual(['/spec/groups/0/rules/0/fro is unknown']);
});

test('every selector picks the workers, and only the network policy also the toolbox', async () => {
  const manifests = await render(EVERYTHING);
  const picked = (selector: object) =>
    ['visits', 'visits-toolbox'].filter((name) => {
      const { labels } = find<IDeployment>(manifests, 'Deployment', name).spec!.template.metadata!;
      return Object.entries(selector).every(([label, value]) => labels![label] === value);
    });
  type Selecting = { spec: Record<string, { matchLabels: object }> };
  const specOf = (kind: string) => find<Selecting>(manifests, kind).spec;
  for (const kind of ['Deployment', 'PodDisruptionBudget', 'PodMonitor']) {
    expect(picked(specOf(kind).selector!.matchLabels), kind).toEqual(['visits']);
  }
  expect(picked(specOf('Service').selector!)).toEqual(['visits']);
  expect(picked(specOf('NetworkPolicy').podSelector!.matchLabels)).toEqual(['visits', 'visits-toolbox']);
});

test('a network policy without peers lets nobody in', async () => {
  const manifests = await render([...REQUIRED, '--set-json=networkPolicy.from=[]']);
  expect(find(manifests, 'NetworkPolicy')).toHaveProperty('spec.policyTypes', ['Ingress', 'Egress']);
  expect(find(manifests, 'NetworkPolicy')).not.toHaveProperty('spec.ingress');
});

test('the pods have only variables that their commands read', async () => {
  const manifests = await render(EVERYTHING);
  const namesOf = (deployment: string) => containerOf(manifests, deployment).env!.map(({ name }) => name);
  expect(unreadVariables([...namesOf('visits'), 'KEYLOOM_PROT'], 'run')).toEqual(['KEYLOOM_PROT']);
  expect(unreadVariables(namesOf('visits-toolbox'), 'status', 'stop', 'reset')).toEqual([]);
});

test('heap and cache follow the memory limit, and large numbers keep their digits', async () => {
  const json =
    '--set-json={"memoryMib":4608,"env":{"NODE_OPTIONS":"--trace-gc","N":20261221},"image":{"tag":20261221}}';
  const container = containerOf(await render([...REQUIRED.map((set) => set.replace(',image.tag=v1', '')), json]));
  expect(container).toMatchObject({
    image: 'registry.example/visits:20261221',
    resources: { requests: { memory: '4608Mi' }, limits: { memory: '4608Mi' } },
  });
  expect(variablesOf(container, {})).toMatchObject({
    NODE_OPTIONS: '--max-old-space-size=3072 --max-semi-space-size=16 --trace-gc',
    KEYLOOM_CACHE_MIB: '1024',
    N: '20261221',
  });
});

test('with autoscaling the number of workers is left to KEDA, also to stop the job', async () => {
  const manifests = await render([...EVERYTHING, '--set=stopped=true']);
  expect(find(manifests, 'Deployment')).not.toHaveProperty('spec.replicas');
  const { metadata, spec } = find<IScaledObject>(manifests, 'ScaledObject');
  expect(metadata!.annotations).toEqual({ 'autoscaling.keda.sh/paused-replicas': '0' });
  expect(spec.triggers.find(({ type }) => type === 'kafka')!.metadata.lagThreshold).toBe('1000000');
});

test('a stopped job starts again by a trigger that needs neither workers nor any other service', async () => {
  const { metadata, spec } = find<IScaledObject>(await render(EVERYTHING), 'ScaledObject');
  expect(metadata!.annotations).toBeUndefined();
  // KEDA scales from zero if any trigger is active, and otherwise only if none fails.
  expect(spec.triggers.find(({ type }) => type === 'cron')?.metadata).toEqual({
    timezone: 'Etc/UTC',
    start: '0 0 * * *',
    end: '59 23 * * *',
    desiredReplicas: String(spec.minReplicaCount),
  });
});

test('the rules and the dashboard reach the cluster unchanged', async () => {
  const manifests = await render(EVERYTHING);
  expect(find(manifests, 'PrometheusRule')).toHaveProperty('spec', parse(deployFile('chart/files/alerts.yaml')));
  const { data } = find<{ data: Record<string, string> }>(manifests, 'ConfigMap');
  expect(JSON.parse(data['keyloom.json']!)).toEqual(JSON.parse(deployFile('chart/files/dashboard.json')));
});

test.for([
  ['replica=3', /replica/],
  ['secret=', /secret/],
  ['checkpoints=/data', /checkpoints/],
  ['memoryMib=512', /memoryMib/],
  ['args={--fresh}', /args/],
  ['env.KEYLOOM_FRESH=true', /KEYLOOM_FRESH/],
  ['autoscaling.enabled=true', /needs a trigger/],
] as const)('refuses %s', async ([value, reason]) => {
  await expect(render([...REQUIRED, `--set=${value}`])).rejects.toThrow(reason);
});
