import { join } from 'node:path';
import axe from 'axe-core';
import type { Browser, BrowserContextOptions, Locator, Page } from 'playwright-core';
import { afterAll, expect, onTestFinished } from 'vitest';
import { launchChromium } from './chromium.js';

let launched: Promise<Browser> | undefined;
afterAll(async () => (await launched)?.close());

export interface VisitOptions extends BrowserContextOptions {
  /** The failed requests that the test brings about. Chromium reports each on the console. */
  refusals?: RegExp;
  /** Another browser than the shared one. */
  browser?: Browser;
  /** Runs before the page is loaded. */
  prepare?(page: Page): Promise<unknown>;
}

/**
 * Opens a worker's dashboard. The test fails if the page asks anything of another origin, breaks its content security
 * policy, throws, opens an alert, or writes to the console.
 */
export async function visit(port: number | undefined, options: VisitOptions = {}): Promise<Page> {
  const { refusals, prepare, browser, ...contextOptions } = options;
  const origin = `http://127.0.0.1:${port}`;
  if (!browser) launched ??= launchChromium();
  const context = await (browser ?? (await launched!)).newContext({
    viewport: { width: 1366, height: 860 },
    ...contextOptions,
  });
  context.setDefaultTimeout(60_000);
  const page = await context.newPage();
  const faults: string[] = [];
  page.on('request', (request) => new URL(request.url()).origin === origin || faults.push(request.url()));
  page.on('pageerror', (error) => faults.push(String(error.stack)));
  page.on('dialog', (dialog) => faults.push(`alert: ${dialog.message()}`) && dialog.dismiss());
  page.on('console', (message) => {
    const text = message.text();
    if (!(text.startsWith('Failed to load resource') && refusals?.test(text))) faults.push(text);
  });
  onTestFinished(async ({ task }) => {
    if (task.result?.state === 'fail') console.error(await page.locator('body').innerText());
    await context.close();
    expect(faults).toEqual([]);
  });
  await prepare?.(page);
  await page.goto(origin);
  return page;
}

/** Goes to one of the tabs. */
export async function openView(page: Page, name: string): Promise<void> {
  const link = page.getByRole('navigation').getByRole('link', { name });
  await link.click();
  await link.and(page.locator('[aria-current]')).waitFor();
}

/** The card with this title. */
export const card = (page: Page, name: string): Locator => page.getByRole('region', { name, exact: true });

/** The value that stands under this name. */
export const valueNamed = (within: Locator, name: string): Locator => within.locator(`dt:text-is("${name}") + dd`);

/** The text of each cell of a table, by row and by the title of its column. */
export function rowsOf(page: Page, table: string): Promise<Record<string, string>[]> {
  return card(page, `Table of ${table}`)
    .locator('tbody tr')
    .evaluateAll((rows) =>
      rows.map((row) =>
        Object.fromEntries(
          [...row.querySelectorAll('th, td')].map((c) => [c.getAttribute('data-title'), c.textContent]),
        ),
      ),
    );
}

/** Checks what is on the page with axe, and that it fits the window's width. */
export async function expectUsable(page: Page, name: string): Promise<void> {
  await page.locator('[aria-busy=true]').waitFor({ state: 'detached' });
  await snapshot(page, name);
  await page.evaluate(`window.axe || (() => { ${axe.source} })(); 0`);
  const { violations } = await page.evaluate<axe.AxeResults>(`axe.run({ resultTypes: ['violations'] })`);
  const found = violations.flatMap(({ id, nodes }) => nodes.map(({ html }) => `${id}: ${html}`));
  expect(found, name).toEqual([]);
  expect(await page.evaluate('document.documentElement.scrollWidth - innerWidth'), name).toBeLessThanOrEqual(0);
}

/** Saves a picture of the page in the folder that `KEYLOOM_SCREENSHOTS` names, if it names one. */
export async function snapshot(page: Page, name: string): Promise<void> {
  const folder = process.env.KEYLOOM_SCREENSHOTS;
  if (folder) await page.screenshot({ path: join(folder, `${name}.png`), fullPage: true });
}
