import { cpSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, expect, onTestFinished, test } from 'vitest';
import { buildPackage, ROOT } from '../cli/keyloom.js';
import { useKafka } from '../connectors/kafka/support/brokers.js';
import { reservePort } from '../support/ports.js';
import { startRedis } from '../support/redis.js';
import { startS3 } from '../support/s3.js';
import { scratch } from '../support/scratch.js';
import { until } from '../support/until.js';
import { REQUIRED } from './support/chart.js';
import { servicesOf } from './support/compose.js';
import { Image } from './support/image.js';
import { Release } from './support/release.js';
import { DEPLOY, outputOf } from './support/tools.js';

const CLICKS = 40;
const image = new Image();
const kafka = useKafka();
let pricingViews = 0;

beforeAll(async () => {
  buildPackage();
  const context = scratch();
  cpSync(join(DEPLOY, 'example'), context, { recursive: true });
  await outputOf('npm', ['pack', '--pack-destination', context]);
  await image.build(context);

  for (const topic of ['clicks', 'visits']) await kafka.java.topic(2, {}, topic);
  const clicks = await outputOf('bash', ['-c', `bash compose/clicks.sh | head -${CLICKS}`], DEPLOY);
  const lines = [...clicks.trimEnd().split('\n'), '{"user":"ann","path":"/pricing"}'];
  pricingViews = lines.filter((line) => JSON.parse(line).path === '/pricing').length;
  await kafka.java.send(
    'clicks',
    lines.map((value) => ({ value })),
  );
}, 600_000);
afterAll(() => image.unlock());

/** Starts what the job needs, and gives the variables that name it. */
async function services(): Promise<Record<string, string>> {
  const [redis, s3] = await Promise.all([startRedis(), startS3()]);
  onTestFinished(async ({ task }) => {
    const logged = await image.killAll();
    if (task.result?.state === 'fail') console.error(logged);
    await Promise.all([redis.stop(), s3.stop()]);
  });
  return { ...s3.env, KEYLOOM_REDIS: redis.url, KEYLOOM_CHECKPOINTS: s3.url, KAFKA_BROKERS: kafka.brokers };
}

test("the image's command runs with Compose's variables, is not root, gets healthy and ends on SIGTERM", async () => {
  const { environment, ports } = (await servicesOf())['worker-1']!;
  expect([image.variables.KEYLOOM_PORT, ports![0]!.match(/:(\d+)(\/tcp)?$/)![1]]).toEqual([
    image.exposed,
    image.exposed,
  ]);
  const { port, release } = await reservePort();
  onTestFinished(release);
  const variables = { ...environment, ...(await services()), KEYLOOM_HOST: '127.0.0.1', KEYLOOM_PORT: String(port) };
  await expect(image.run(image.healthcheck, variables)).rejects.toThrow();

  const worker = image.start([...image.entrypoint, ...image.command], variables);
  await until(async () => (await fetch(`http://127.0.0.1:${port}/readyz`)).ok, 'the worker to be ready');
  await image.run(image.healthcheck, variables);
  expect(readFileSync(`/proc/${worker.pid}/status`, 'utf8')).toMatch(/^Uid:\t[1-9]/m);
  const views = ['keyloom', 'call', 'page', '/pricing', 'views'];
  await expect.poll(() => image.run(views, variables), { timeout: 60_000 }).toBe(`${pricingViews}\n`);

  const status = async (token: string) =>
    (await fetch(`http://127.0.0.1:${port}/v1/status`, { headers: { authorization: `Bearer ${token}` } })).status;
  expect([await status(environment!.KEYLOOM_TOKEN!), await status('not-the-right-token')]).toEqual([200, 401]);

  expect(await worker.stop('SIGTERM')).toBe(0);
  const logged = worker.output.stderr.trimEnd().split('\n');
  expect(logged.map((line) => JSON.parse(line))).toContainEqual(
    expect.objectContaining({ level: 'info', message: 'Stopping on SIGTERM.' }),
  );
});

test("the chart's pods go through the manual's three upgrades", async () => {
  const { KEYLOOM_CHECKPOINTS, ...secret } = await services();
  const release = new Release(image, secret);
  await release.upgrade([...REQUIRED, `--set=checkpoints=${KEYLOOM_CHECKPOINTS},replicas=1`]);

  const manual = readFileSync(join(ROOT, 'docs', 'deployment.md'), 'utf8');
  const stepsUnder = (heading: string) =>
    new RegExp(`### ${heading}\n.*?\`\`\`sh\n(.*?)\n\`\`\``, 's').exec(manual)![1]!;
  const expectViews = (count: number) =>
    expect
      .poll(() => release.exec(['keyloom', 'call', 'page', '/pricing', 'views']), { timeout: 60_000 })
      .toBe(`${count}\n`);

  // Kafka cannot bring this view back, so it tells kept state from rebuilt state.
  await release.exec(['keyloom', 'call', 'page', '/pricing', 'view', '{}']);
  await release.type(stepsUnder('From the last state'));
  await expectViews(pricingViews + 1);
  await release.type(stepsUnder('From a savepoint'));
  await expectViews(pricingViews + 1);
  await release.type(stepsUnder('Without state'));
  await expectViews(pricingViews);
  expect(release.exitCodes).toEqual([0, 0, 0]);
});
