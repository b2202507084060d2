import { setTimeout as sleep } from 'node:timers/promises';
import { job, type Stream, typed, value } from 'keyloom';
import type { Page } from 'playwright-core';
import { expect, test } from 'vitest';
import { madeUpOrders } from '../../../examples/dashboard/orders.js';
import { SAFE_REDIS } from '../../observe/flowing.js';
import { arraySink, arraySource } from '../../support/memory-connectors.js';
import { stage } from '../../support/running.js';
import { card, expectUsable, openView, valueNamed, visit } from './browser.js';
import { account, MARKUP } from './shop-job.js';

const VIEWS = ['Overview', 'Workers', 'Keys', 'Checkpoints', 'Dead letters'];
const PHONE = { viewport: { width: 375, height: 740 } };

const focusedText = (page: Page): Promise<string> => page.locator(':focus').innerText();

test('an empty job is usable by keyboard in both themes, and a hidden tab asks for nothing', async () => {
  const { start } = await stage(SAFE_REDIS);
  const { port } = await start(job('bank', { actors: [account] }), { port: 0 });
  const page = await visit(port, { prepare: (blank) => blank.clock.install() });
  await page.getByText('No records are arriving').waitFor();
  await expectUsable(page, 'empty');

  const background = (): Promise<string> => page.evaluate('getComputedStyle(document.body).backgroundColor');
  const light = await background();
  await page.keyboard.press('Tab');
  await page.keyboard.press('Enter');
  await expect.poll(background).not.toBe(light);
  await page.reload();
  await page.getByRole('button', { name: 'Use the light theme' }).focus();
  expect(await background()).not.toBe(light);

  await page.getByText('Live,').waitFor();
  await page.getByRole('button', { name: 'Savepoint' }).press('Enter');
  await page.getByRole('dialog').waitFor();
  await page.keyboard.press('Escape');
  await page.getByRole('dialog').waitFor({ state: 'detached' });
  expect(await focusedText(page)).toBe('Savepoint');
  for (const view of VIEWS) {
    await page.keyboard.press('Tab');
    await page.keyboard.press('Enter');
    await page.locator('nav [aria-current]:focus').getByText(view).waitFor();
    await expectUsable(page, `empty-dark-${view}`);
  }

  // A headless tab is never hidden, so the page is told that it is. Its clock then runs ten minutes on.
  await page.evaluate(`{
    const ask = fetch;
    window.asked = 0;
    window.fetch = (...args) => (asked++, ask(...args));
    Object.defineProperty(document, 'hidden', { value: true, configurable: true });
  }`);
  await expect
    .poll(() => page.clock.runFor(600_000).then(() => page.title()), { timeout: 60_000 })
    .toMatch(/^Not live/);
  expect(await page.evaluate('asked')).toBe(0);
  await page.evaluate(`delete document.hidden; document.dispatchEvent(new Event('visibilitychange'))`);
  await page.getByText('Live,').waitFor();
});

test('a problem is named first, with its step marked in the graph', async () => {
  const { start } = await stage(SAFE_REDIS);
  const app = job('slow', { maxBacklogBytes: 65_536 });
  app
    .source('orders', madeUpOrders(600))
    .keyBy(() => MARKUP)
    .process('enrich', { onRecord: () => sleep(20) });
  const page = await visit((await start(app, { port: 0 })).port);

  const diagnosis = card(page, 'Diagnosis');
  const bottleneck = diagnosis.getByRole('article').filter({ hasText: "The step 'enrich' is the bottleneck." });
  await diagnosis.getByRole('heading', { name: MARKUP }).waitFor();
  expect(await bottleneck.innerText()).toMatch(/What to do\s+\w/);
  expect(await page.locator('main > :first-child').getAttribute('aria-label')).toBe('Diagnosis');
  expect(await page.locator('main img, main b').count()).toBe(0);
  expect(await page.locator('.node[data-tone] strong').first().innerText()).toBe('enrich');
  await bottleneck.getByRole('link').click();
  await card(page, 'Figures of enrich').waitFor();
  await expectUsable(page, 'bottleneck');
});

test('30 steps and a long key fit a laptop and a phone', async () => {
  const { start, connect, redis } = await stage(SAFE_REDIS);
  const longKey = 'k'.repeat(4096);
  const app = job('large-'.repeat(12), { actors: [account], keyGroups: 16 });
  const orders = [{ product: 'tea', amount: 3 }];
  type Order = (typeof orders)[number];
  const streams: Stream<Order>[] = [app.source('orders', arraySource({ only: orders }, { bounded: false }))];
  for (let step = 1; step < 30; step++) {
    const input = streams[Math.max(0, step - 3)]!.keyBy(({ product }) => (step === 1 ? longKey : product));
    const output = input.process(step % 7 === 0 ? `${'long-name-'.repeat(9)}${step}` : `step-${step}`, {
      state: { last: value(0) },
      emits: typed<Order>(),
      onRecord(ctx, order) {
        ctx.state.last.set(order.amount);
        ctx.emit(order);
      },
    });
    streams.push(output);
  }
  streams.at(-1)!.sink('constructor', arraySink());
  const { port } = await start(app, { port: 0 });
  await (await connect(app)).send(account, longKey).charge({ amount: 1, brokenWhile: redis.dir });

  const page = await visit(port, { colorScheme: 'dark' });
  await page.getByRole('button', { name: 'Fit to view' }).click();
  expect(await page.locator('.node').count()).toBe(32);
  const isWhole = `(({ scrollWidth, clientWidth }) => scrollWidth <= clientWidth)(document.querySelector('.graph'))`;
  await expect.poll(() => page.evaluate(isWhole)).toBe(true);
  await expectUsable(page, 'large');
  await openView(page, 'Dead letters');
  await page.getByRole('button', { expanded: false }).click();
  await page.getByRole('link', { name: 'Look up this key' }).click();
  await card(page, 'Stored for the key').waitFor();
  expect(await page.getByRole('textbox', { name: 'Key' }).inputValue()).toBe(longKey);

  await page.emulateMedia({ colorScheme: 'light' });
  await page.setViewportSize(PHONE.viewport);
  for (const view of VIEWS) {
    await openView(page, view);
    await expectUsable(page, `phone-${view}`);
  }
});

test('the heat map holds 4,096 key groups, which the arrow keys reach', async () => {
  const { start } = await stage(SAFE_REDIS);
  const { port } = await start(job('wide', { actors: [account], keyGroups: 4096 }), { port: 0 });
  // On a slow machine, taking up so many groups can make a status time out.
  const page = await visit(port, { refusals: /503/ });
  await openView(page, 'Keys');
  const heatMap = page.getByRole('slider', { name: 'Key group' });
  for (const key of ['End', 'ArrowUp', 'ArrowLeft']) await heatMap.press(key);
  await card(page, 'Key groups').getByText('4030', { exact: true }).waitFor();
  await valueNamed(card(page, 'Key groups'), 'Worker').getByText(String(process.pid)).waitFor();
  await expectUsable(page, 'large-keys');
});
