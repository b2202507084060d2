import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { actor, job, tumbling } from 'keyloom';
import type { Page } from 'playwright-core';
import { expect, onTestFinished, test } from 'vitest';
import { SAFE_REDIS } from '../../observe/flowing.js';
import { arraySink, arraySource, gated } from '../../support/memory-connectors.js';
import { stage } from '../../support/running.js';
import { scratch } from '../../support/scratch.js';
import { until } from '../../support/until.js';
import { bank } from '../bank.js';
import { card, expectUsable, openView, rowsOf, snapshot, valueNamed, visit } from './browser.js';
import { launchChromium } from './chromium.js';
import shop, { account, MARKUP } from './shop-job.js';

const upTo = (count: number): number[] => [...Array(count).keys()];
const button = (page: Page, name: string) => page.getByRole('button', { name, exact: true });
const answer = (page: Page, name: string): Promise<void> =>
  page.getByRole('dialog').getByRole('button', { name, exact: true }).click();

test('a page of letters is not retried ahead of older ones unasked, and all are retried in order', async () => {
  const { start, connect } = await stage(SAFE_REDIS);
  const { app, account, control } = bank({ maxDeadLetterBytes: 32_768 });
  const { port } = await start(app, { port: 0 });
  const client = await connect(app);
  await Promise.all(upTo(120).map((n) => client.send(account, 'a').fragile(n)));
  await until(async () => (await client.status()).deadLetters === 120, 'the letters');
  control.isBroken = false;

  const page = await visit(port, { refusals: /409/ });
  const finding = card(page, 'Diagnosis').getByRole('article').filter({ hasText: 'maxDeadLetterBytes' });
  await finding.waitFor();
  await expectUsable(page, 'letters-full');
  await card(page, 'Job graph').getByRole('link').click();
  await card(page, 'Figures of account').getByText('RangeError: Broken on').waitFor();
  await expectUsable(page, 'failing-step');
  await finding.getByRole('link', { name: 'See the dead letters' }).click();
  await page.getByLabel('Select these 50').check();
  await button(page, 'Retry selected').click();
  await page.getByRole('heading', { name: 'Retry the older letters first?' }).waitFor();
  await expectUsable(page, 'older-first');
  await answer(page, 'Cancel');
  expect(await client.deadLetters()).toHaveLength(120);

  await page.getByRole('listitem').filter({ hasText: 'Broken on 70.' }).getByRole('button', { name: 'Retry' }).click();
  await answer(page, 'Retry in order');
  await page.getByText('Sent 71 dead letters').waitFor();
  await page.getByText('49 held').waitFor();
  await button(page, 'Retry all').click();
  await page.getByRole('heading', { name: 'Retry all 49 dead letters?' }).waitFor();
  await answer(page, 'Retry');
  await page.getByText('Sent 49 dead letters').waitFor();
  await client.call(account, 'a').echo(0);
  expect((await client.state(account, 'a')).recent).toEqual(upTo(120));

  await client.send(account, 'a').withdraw();
  await button(page, 'Discard all').click();
  await answer(page, 'Discard');
  await page.getByText('Discarded 1 dead letter.').waitFor();
});

test('a job that finishes, even in a hidden tab, stays finished when its worker has ended', async () => {
  const { start } = await stage(SAFE_REDIS);
  const gate = join(scratch(), 'gate');
  const app = job('batch');
  app.source('in', gated(arraySource({ all: upTo(10) }), gate)).sink('out', arraySink());
  const worker = await start(app, { port: 0 });
  const page = await visit(worker.port, { refusals: /503|net::ERR_/ });
  await page.locator('header').getByText('Running').waitFor();
  await page.evaluate(`Object.defineProperty(document, 'hidden', { value: true, configurable: true })`);
  writeFileSync(gate, 'Infinity');
  await worker.finished;
  await worker.stop();
  await page.evaluate(`delete document.hidden; document.dispatchEvent(new Event('visibilitychange'))`);

  await page.getByText('The worker has ended with its job.').waitFor();
  expect(await page.locator('header').innerText()).toContain('Finished');
  expect(await page.title()).toBe('Finished · batch · Keyloom');
  await expectUsable(page, 'finished');
  for (const view of ['Overview', 'Workers', 'Keys', 'Checkpoints', 'Dead letters']) {
    await openView(page, view);
    expect(await page.locator('[data-tone=critical]').count(), view).toBe(0);
  }
});

test('a restore is told of until the reader dismisses it, and stays among the checkpoints', async () => {
  const { start, connect, redis } = await stage(SAFE_REDIS);
  const { port } = await start(job('bank', { actors: [account] }), { port: 0 });
  const client = await connect('bank');
  await client.call(account, 'ann', { durable: true }).charge({ amount: 1 });
  await redis.restart({ data: 'empty' });
  await client.call(account, 'ann').charge({ amount: 1 });

  const page = await visit(port, { refusals: /503/ });
  const notice = page.getByRole('status').filter({ hasText: 'was restored from checkpoint #' });
  expect(await notice.innerText()).toContain((await client.status()).lastRestore!.detail);
  await expectUsable(page, 'restored');
  await button(page, 'Dismiss').click();
  await page.reload();
  await card(page, 'Job graph').waitFor();
  expect(await notice.count()).toBe(0);
  await openView(page, 'Checkpoints');
  await notice.waitFor();
});

test("a look-up says where it is cut short and shows more, hides a window's timer, and tells a key's error", async () => {
  const { start, connect } = await stage(SAFE_REDIS);
  const mail = actor('mail', {
    retry: { attempts: 2, delay: '1h', maxDelay: '1h' },
    handlers: {
      send() {
        throw new Error(`No mail for ${MARKUP}`, { cause: new Error('The line is down.') });
      },
    },
  });
  const eager = actor('eager', {
    retry: { attempts: 1 },
    handlers: {
      send() {
        throw new Error('Not sent', { cause: new RangeError('The line is down.') });
      },
    },
  });
  const app = job('windows', { actors: [mail, eager] });
  app
    .source('in', arraySource({ all: upTo(150) }, { bounded: false }), { eventTime: { of: (n) => 1e12 + n } })
    .keyBy(() => 'k')
    .window(tumbling('1d'))
    .process('daily', (records) => [[...records].length])
    .sink('out', arraySink());
  const { port } = await start(app, { port: 0 });
  const client = await connect(app);
  await Promise.all([client.send(mail, 'k').send(), client.send(eager, 'k').send()]);
  await until(async () => Object.values((await client.inspect('daily', 'k')).truncated).includes(150), 'the records');
  await until(async () => (await client.inspect('mail', 'k')).retry, 'a retry');

  const page = await visit(port);
  await page.evaluate(`location.hash = '#keys?step=daily&key=k'`);
  await page.getByText('the first 100 of 150').waitFor();
  expect(await card(page, 'Stored for the key').innerText()).not.toContain('Timers');
  await expectUsable(page, 'cut-short');
  await button(page, 'Show up to 1,000').click();
  await page.getByText('Not everything is shown.').waitFor({ state: 'detached' });
  expect(JSON.parse((await rowsOf(page, 'open windows'))[0]!.Contents!)).toEqual(upTo(150));

  await page.evaluate(`location.hash = '#keys?step=mail&key=k'`);
  await card(page, 'Stored for the key').getByText(`No mail for ${MARKUP}`).waitFor();
  await openView(page, 'Dead letters');
  await page.getByRole('button', { name: 'Not sent; caused by RangeError: The line is down.' }).click();
  expect(await page.locator('pre').last().innerText()).toMatch(/Caused by RangeError: The line is down\.\s+at /);
  await expectUsable(page, 'cause');
});

/** The texts that reach out of their card, unless something in between scrolls or cuts them with an ellipsis. */
const OVERFLOWING = `[...document.querySelectorAll(':is(.node, .card, .finding, .notice) *')].flatMap((element) => {
  const box = element.parentElement.closest('.node, .card, .finding, .notice, .legend > div');
  const text = [...element.childNodes].find((node) => node.nodeType === Node.TEXT_NODE && node.data.trim());
  if (!text || element.closest('.unseen') || !element.checkVisibility({ visibilityProperty: true })) return [];
  for (let each = element; each !== box; each = each.parentElement) {
    const { overflowX, textOverflow } = getComputedStyle(each);
    if (overflowX === 'auto' || textOverflow === 'ellipsis') return [];
  }
  const range = document.createRange();
  range.selectNode(text);
  const [inner, outer] = [range.getBoundingClientRect(), box.getBoundingClientRect()];
  return inner.right > outer.right + 1 || inner.bottom > outer.bottom + 1 ? [text.data] : [];
})`;

test.for(['minimumFontSize=24', 'defaultFontSize=32'])('enlarged text stays in its cards (%s)', async (setting) => {
  const { start, connect, redis } = await stage(SAFE_REDIS);
  const { port } = await start(shop(), { port: 0 });
  await (await connect('shop')).send(account, 'ann').charge({ amount: 1, brokenWhile: redis.dir });
  const browser = await launchChromium([`--blink-settings=${setting}`]);
  onTestFinished(() => browser.close());
  const page = await visit(port, { browser });
  await valueNamed(card(page, 'Throughput'), 'Busiest step').getByText(/[1-9]/).waitFor();
  expect((await page.locator('footer span').first().boundingBox())!.height).toBeGreaterThan(24);
  for (const width of [1366, 800]) {
    await page.setViewportSize({ width, height: 860 });
    for (const view of ['Overview', 'Workers', 'Keys', 'Checkpoints', 'Dead letters']) {
      await openView(page, view);
      await page.locator('[aria-busy=true]').waitFor({ state: 'detached' });
      await expect
        .poll(() => page.evaluate(OVERFLOWING), { timeout: 10_000, message: `${view} at ${width}` })
        .toEqual([]);
      expect(await page.evaluate('document.documentElement.scrollWidth - innerWidth'), view).toBeLessThanOrEqual(0);
      await snapshot(page, `${setting}-${width}-${view}`);
    }
  }
});
