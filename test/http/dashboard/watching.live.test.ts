import { existsSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import type { Page } from 'playwright-core';
import { expect, test } from 'vitest';
import { keyGroupOf } from '../../../src/dispatcher/key-group.js';
import { SAFE_REDIS } from '../../observe/flowing.js';
import { stage } from '../../support/running.js';
import { scratch } from '../../support/scratch.js';
import { until } from '../../support/until.js';
import { Fleet } from '../../support/workers.js';
import { card, expectUsable, openView, rowsOf, snapshot, valueNamed, visit } from './browser.js';
import shop, { account, MARKUP } from './shop-job.js';

const PATIENTLY = { timeout: 60_000 };

async function twoWorkers() {
  const { redis, checkpoints, connect } = await stage(SAFE_REDIS);
  const fleet = new Fleet({ job: new URL('./shop-job.ts', import.meta.url), redis: redis.url, checkpoints });
  const [first, second] = await fleet.add(2);
  return { first: first!, second: second!, client: await connect('shop') };
}

async function lookUp(page: Page, step: string, key: string): Promise<void> {
  await page.getByLabel('Step').first().selectOption(step);
  await page.getByRole('textbox', { name: 'Key' }).fill(key);
  await page.keyboard.press('Enter');
  await card(page, 'Stored for the key')
    .getByText(`in ${step}, key group ${keyGroupOf(key, 128)}`)
    .waitFor();
}

async function expectNoMarkup(page: Page): Promise<void> {
  expect(await page.locator('main img, main b').count()).toBe(0);
}

test('either of two workers shows the whole job live, down to one key, until it stops answering', async () => {
  const { first, second, client } = await twoWorkers();
  await client.call(account, MARKUP).charge({ amount: 7 });
  const page = await visit(second.port, { refusals: /net::ERR_/ });

  const graph = card(page, 'Job graph');
  const source = graph.getByRole('link', { name: /^orders/ });
  await expect.poll(() => source.innerText(), PATIENTLY).toMatch(/[1-9][\d.K]*\/s.*Backpressure.*Watermark.* behind/s);
  expect((await graph.locator('.node-head strong').allInnerTexts()).sort()).toEqual([
    'account',
    'orders',
    'per-product',
    'reports',
  ]);
  await source.click();
  const read = async () => Number((await valueNamed(graph, 'Records read').innerText()).replaceAll(',', ''));
  const before = await read();
  await expect.poll(read, PATIENTLY).toBeGreaterThan(before);
  await expect.poll(() => valueNamed(card(page, 'Latency'), 'p99').innerText(), PATIENTLY).toMatch(/\d m?s/);
  expect((await rowsOf(page, 'splits')).map(({ Split }) => Split).sort()).toEqual(['americas', 'asia', 'europe']);
  await expectUsable(page, 'overview');

  await openView(page, 'Workers');
  const groupsByPid = async () =>
    Object.fromEntries(
      (await rowsOf(page, 'workers')).map((row) => [row.Worker!.match(/· (\d+)/)?.[1], row['Key groups']!.slice(0, 2)]),
    );
  await expect.poll(groupsByPid, PATIENTLY).toEqual({ [first.child.pid!]: '64', [second.child.pid!]: '64' });
  await page.getByLabel('Length').selectOption('2');
  const download = page.waitForEvent('download');
  await page.getByRole('button', { name: 'Record a profile' }).click();
  const profile = JSON.parse(readFileSync(await (await download).path(), 'utf8'));
  expect(profile.samples.length).toBeGreaterThan(0);
  await expectUsable(page, 'workers');

  await openView(page, 'Keys');
  const highest = valueNamed(card(page, 'Key groups'), 'Highest group');
  await expect.poll(() => highest.innerText(), PATIENTLY).toBe(String(keyGroupOf(MARKUP, 128)));
  await card(page, 'Hottest keys')
    .getByRole('row')
    .filter({ hasText: 'per-product' })
    .getByRole('link', { name: MARKUP })
    .click();
  const [window] = await until(
    async () => (await rowsOf(page, 'open windows')).length > 0 && rowsOf(page, 'open windows'),
    'a window',
  );
  expect(window).toMatchObject({ End: expect.stringMatching(/^2069-12-0/), Contents: expect.stringMatching(/^\d+$/) });
  await lookUp(page, 'account', MARKUP);
  expect(await card(page, 'Stored for the key').getByRole('heading', { level: 3 }).innerText()).toBe(MARKUP);
  expect(await rowsOf(page, 'state')).toEqual([
    { Name: 'balance', Value: '7' },
    { Name: 'notes', Value: JSON.stringify([MARKUP]) },
  ]);
  expect(await rowsOf(page, 'timers')).toMatchObject([{ Name: 'reminder', By: 'the clock', Repeats: 'every 2 h' }]);
  await expectNoMarkup(page);
  await expectUsable(page, 'keys');
  await lookUp(page, 'account', 'nobody\u202e');
  await page.getByText('Nothing is stored for this key').waitFor();
  expect(await card(page, 'Stored for the key').getByRole('heading').innerText()).toBe('nobody\\u202e');

  // A worker that hangs refuses nothing, so only the age of the status can tell.
  await openView(page, 'Overview');
  second.pause();
  await page.getByText('The figures below are from').waitFor();
  expect(await page.locator('header').innerText()).not.toMatch(/Live|Running/);
  await second.kill();
  await page.getByRole('alert').getByText('The worker is unreachable').waitFor();
  expect(await page.title()).toBe('Not live · shop · Keyloom');
  await snapshot(page, 'unreachable');

  const other = await visit(first.port);
  await openView(other, 'Workers');
  await expect.poll(() => rowsOf(other, 'workers'), PATIENTLY).toMatchObject([{ 'Key groups': '1280–127' }]);
});

test('dead letters are retried and discarded, and a savepoint is taken', async () => {
  const { first, client } = await twoWorkers();
  const brokenWhile = join(scratch(), 'broken');
  writeFileSync(brokenWhile, '');
  const page = await visit(first.port, { colorScheme: 'dark', refusals: /400|409/ });
  await openView(page, 'Dead letters');
  await page.getByText('No dead letters').waitFor();
  for (const amount of [1, 20, 300, 4000]) await client.send(account, MARKUP).charge({ amount, brokenWhile });
  await until(async () => (await client.status()).deadLetters === 4, 'four dead letters');
  const letters = page.getByRole('listitem');
  await letters.first().waitFor();
  await page.getByRole('button', { name: 'Refresh' }).click();
  await expect.poll(() => letters.count(), PATIENTLY).toBe(4);
  const letter = (amount: number) => letters.filter({ hasText: `Charge ${amount} failed` });

  await letter(20).getByRole('button', { expanded: false }).click();
  expect(await letter(20).innerText()).toContain(`Error: Charge 20 failed: ${MARKUP}`);
  expect(await letter(20).innerText()).toContain(`key ${MARKUP}`);
  expect(await letter(20).locator('pre').last().innerText()).toMatch(/at Object\.charge \(.*:\d+:\d+\)/);
  await expectNoMarkup(page);
  await expectUsable(page, 'dead-letters');

  rmSync(brokenWhile);
  await letter(20).getByRole('button', { name: 'Retry' }).click();
  await page.getByRole('button', { name: 'Leave the older ones' }).click();
  await letter(20).waitFor({ state: 'detached' });
  await until(async () => (await client.state(account, MARKUP)).balance === 20, 'the retried charge');

  const dialog = page.getByRole('dialog');
  await letter(4000).getByRole('button', { name: 'Discard' }).click();
  await dialog.getByRole('button', { name: 'Cancel' }).click();
  await letter(300).getByRole('button', { name: 'Discard' }).click();
  await expectUsable(page, 'discard');
  await dialog.getByRole('button', { name: 'Discard' }).click();
  await page.getByText('Discarded 1 dead letter.').waitFor();
  await page.getByLabel('Select these 2').check();
  await page.getByRole('button', { name: 'Retry selected' }).click();
  await page.getByText('No dead letters').waitFor();
  await until(async () => (await client.state(account, MARKUP)).balance === 4021, 'all but the discarded charge');

  await client.send(account, 'ann', { durable: true }).charge({ amount: 1 });
  await openView(page, 'Checkpoints');
  await expect
    .poll(() => rowsOf(page, 'checkpoints'), PATIENTLY)
    .toContainEqual(
      expect.objectContaining({
        Result: 'completed',
        Duration: expect.stringMatching(/\d m?s$/),
        Size: expect.stringMatching(/^[1-9].*B$/),
      }),
    );
  await page.getByRole('button', { name: 'Savepoint' }).click();
  await dialog.getByRole('textbox').fill('no spaces');
  await page.keyboard.press('Enter');
  await dialog.getByRole('alert').getByText('letters, digits').waitFor();
  await dialog.getByRole('textbox').fill('from-the-page');
  await page.keyboard.press('Enter');
  await dialog.getByText('The savepoint is complete').waitFor();
  const [savepoint] = await client.savepoints();
  expect(savepoint!.name).toBe('from-the-page');
  expect(existsSync(savepoint!.location)).toBe(true);
  expect(await dialog.innerText()).toContain(savepoint!.location);
  await expectUsable(page, 'savepoint');
  await page.keyboard.press('Escape');
  await expect
    .poll(() => rowsOf(page, 'savepoints'), PATIENTLY)
    .toMatchObject([{ Name: 'from-the-page', Location: savepoint!.location }]);
  await expectUsable(page, 'checkpoints');
});

test('while Redis is down no status passes for live, and the page comes back by itself', async () => {
  const { redis, start } = await stage(SAFE_REDIS);
  const { port } = await start(shop(), { port: 0 });
  const page = await visit(port, { refusals: /503/ });
  await page.getByText('No problems found').waitFor();

  await redis.kill();
  await page.getByRole('alert').getByText('Redis is unavailable').waitFor();
  expect(await page.locator('body').innerText()).not.toMatch(/Live|Running|No problems/);
  expect(await page.locator('main').getAttribute('data-stale')).toBe('true');
  expect(await page.getByRole('button', { name: 'Savepoint' }).isDisabled()).toBe(true);
  await snapshot(page, 'redis-down');
  const newcomer = await visit(port, { refusals: /503/, colorScheme: 'dark' });
  await newcomer.getByRole('heading', { name: 'Redis is unavailable' }).waitFor();
  await expectUsable(newcomer, 'redis-down-from-the-start');

  await redis.restart();
  for (const each of [page, newcomer]) {
    await each.locator('header').getByText('Running').waitFor();
    expect(await each.locator('main').getAttribute('data-stale')).toBe('false');
  }
});
