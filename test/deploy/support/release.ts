import type { IDeployment } from 'kubernetes-models/apps/v1';
import type { IContainer } from 'kubernetes-models/v1';
import { expect, onTestFinished } from 'vitest';
import { reservePort } from '../../support/ports.js';
import { until } from '../../support/until.js';
import { containerOf, find, type Manifest, render, variablesOf } from './chart.js';
import type { Container, Image } from './image.js';

/** A release of the chart without a cluster: each pod is a process of the image, whatever its tag, on loopback. */
export class Release {
  /** Of the workers that have been replaced. */
  readonly exitCodes: (number | null)[] = [];
  private readonly options: string[] = [];
  private manifests: Manifest[] = [];
  private workers: Container[] = [];

  constructor(
    private readonly image: Image,
    private readonly secret: Record<string, string>,
  ) {}

  /** Like `helm upgrade --reuse-values`. New workers get ready before the old are stopped. */
  async upgrade(options: string[]): Promise<void> {
    this.options.push(...options);
    this.manifests = await render(this.options);
    const { replicas } = find<IDeployment>(this.manifests, 'Deployment').spec!;
    const old = this.workers;
    const container = containerOf(this.manifests);
    this.workers = await Promise.all(Array.from({ length: replicas! }, () => this.startWorker(container)));
    this.exitCodes.push(...(await Promise.all(old.map((worker) => worker.stop()))));
  }

  /** Runs a command in the toolbox. */
  exec(command: string[]): Promise<string> {
    return this.image.run(command, variablesOf(containerOf(this.manifests, 'visits-toolbox'), this.secret));
  }

  /** Carries out lines of the manual. `upgrade` has done all waiting itself. */
  async type(lines: string): Promise<void> {
    let savepoint = '';
    for (const line of lines.split('\n')) {
      const values = /^helm upgrade visits deploy\/chart --reuse-values --set (\S+)$/.exec(line)?.[1];
      const command = /kubectl exec deploy\/visits-toolbox -- ([^)]+)/.exec(line)?.[1];
      if (values) await this.upgrade([`--set=${values.replace('$savepoint', savepoint)}`]);
      else if (command) savepoint = (await this.exec(command.split(' '))).trimEnd();
      else expect(line).toMatch(/^kubectl (wait|rollout status) /);
    }
  }

  private async startWorker(container: IContainer): Promise<Container> {
    const { port, release } = await reservePort();
    onTestFinished(release);
    const variables = variablesOf(container, this.secret);
    const local = { KEYLOOM_HOST: '127.0.0.1', KEYLOOM_PORT: String(port) };
    const worker = this.image.start([...this.image.entrypoint, ...container.args!], { ...variables, ...local });
    for (const probe of [container.startupProbe, container.livenessProbe, container.readinessProbe]) {
      const { path, port: name } = probe!.httpGet!;
      const probed = container.ports!.find((declared) => declared.name === name)!;
      expect(String(probed.containerPort)).toBe(variables.KEYLOOM_PORT);
      await until(async () => (await fetch(`http://127.0.0.1:${port}${path}`)).ok, `${path} to answer`);
    }
    return worker;
  }
}
