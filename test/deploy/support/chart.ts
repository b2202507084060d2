import { join } from 'node:path';
import type { IDeployment } from 'kubernetes-models/apps/v1';
import type { IContainer } from 'kubernetes-models/v1';
import { parseAllDocuments } from 'yaml';
import { DEPLOY, outputOf, tool } from './tools.js';

export interface Manifest {
  apiVersion: string;
  kind: string;
  metadata: { name: string; annotations?: Record<string, string> };
}

/** The least that the chart needs. */
export const REQUIRED = [
  '--set=job=visits,image.repository=registry.example/visits,image.tag=v1',
  '--set=checkpoints=s3://bucket/visits,secret=visits',
];

/** Turns every template and branch on. */
export const EVERYTHING = [
  ...REQUIRED,
  '--set=monitoring.podMonitor=true,monitoring.alerts=true,monitoring.dashboard=true,monitoring.labels.release=main',
  '--set=autoscaling.enabled=true,autoscaling.backlog.prometheus=http://prometheus.monitoring:9090',
  '--set=autoscaling.kafka.brokers=kafka:9092,autoscaling.kafka.group=g,autoscaling.kafka.authentication=login',
  '--set=from=s3://bucket/savepoint,fileSecret=authority,env.AWS_REGION=eu-west-1,image.pullSecrets={pull}',
  '--set=podAnnotations.a=b,serviceAccount.annotations.role=r,nodeSelector.pool=p,tolerations[0].operator=Exists',
];

/** What Helm makes of the chart, as the release `visits` in the namespace `jobs`. It contacts no cluster. */
export async function render(options: string[]): Promise<Manifest[]> {
  const args = ['template', 'visits', join(DEPLOY, 'chart'), '--namespace=jobs', ...options];
  return parseAllDocuments(await outputOf(tool('helm'), args), { version: '1.1' }).map((document) => {
    if (document.errors[0]) throw document.errors[0];
    return document.toJS();
  });
}

export function find<Shape>(manifests: Manifest[], kind: string, name = 'visits'): Shape {
  const found = manifests.find((manifest) => manifest.kind === kind && manifest.metadata.name === name);
  if (!found) throw new Error(`The chart has no ${kind} ${name}.`);
  return found as Shape;
}

export function containerOf(manifests: Manifest[], deployment = 'visits'): IContainer {
  return find<IDeployment>(manifests, 'Deployment', deployment).spec!.template.spec!.containers[0]!;
}

/** The variables that the kubelet would give a container, if the Secret `visits` held `secret`. */
export function variablesOf(container: IContainer, secret: Record<string, string>): Record<string, string> {
  const whole = container.envFrom?.some(({ secretRef }) => secretRef?.name === 'visits') ? secret : {};
  const named = container.env!.map(({ name, value, valueFrom }) => [
    name,
    value ?? secret[valueFrom!.secretKeyRef!.key],
  ]);
  return { ...whole, ...Object.fromEntries(named) };
}
