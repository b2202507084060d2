import { expect, test } from 'vitest';
import { begin, repository } from '../../package/support/installing.js';
import { until } from '../../support/until.js';

const INSTALL_MS = 600_000;

test('in a fresh clone, npm run example:dashboard runs two workers that serve the page and the status', {
  timeout: INSTALL_MS,
}, async () => {
  const { folder } = await repository();
  const example = begin(folder, ['npm', 'run', '--silent', 'example:dashboard'], { ORDERS_PER_SECOND: '200' });
  const addresses = () => [...new Set(example.output.stderr.match(/http:\/\/127\.0\.0\.1:\d+/g))];
  await until(() => addresses().length === 2, 'both workers to print their addresses', INSTALL_MS);

  for (const address of addresses()) {
    expect(await (await fetch(address)).text()).toContain('<title>Keyloom');
    const status = async () => (await fetch(`${address}/v1/status`)).json();
    await expect
      .poll(status, { timeout: 60_000 })
      .toMatchObject({ workers: [{}, {}], current: { processedPerSecond: expect.toSatisfy((rate) => rate > 0) } });
  }
  example.ctrlC();
  expect((await example.ended).stderr).not.toContain('error');
});
