import { expect, test } from 'vitest';
import { keysUpTo, order, place, shop } from '../../client/scan/orders.js';
import { stage } from '../../support/running.js';
import { card, expectUsable, openView, rowsOf, visit } from './browser.js';

test('the key browser pages, narrows, and leads to a key without losing its place', async () => {
  const { start, connect } = await stage();
  const { port } = await start(shop(), { port: 0 });
  const client = await connect('shop');
  const markup = '<img src=x onerror=alert(1)> & #?';
  const keys = [...keysUpTo(30, 'eu-'), markup];
  await place(client, keys);
  await client.call(order, 'eu-7').pay();
  await client.call(order, markup).addLines({ lines: 50, chars: 50 });

  const page = await visit(port, { refusals: /400/ });
  await openView(page, 'Keys');
  const browser = card(page, 'Browse keys');
  const press = (name: string) => browser.getByRole('button', { name, exact: true }).click();
  const shown = async (summary: string): Promise<string[]> => {
    await browser.getByRole('status').getByText(summary, { exact: true }).waitFor();
    return (await rowsOf(page, 'keys')).map(({ Key }) => Key!);
  };
  await press('List');
  const first = await shown('Page 1: 25 keys');
  await press('Next');
  const second = await shown('Page 2: 6 keys');
  expect([...first, ...second].sort()).toEqual(keys.sort());
  await browser.getByRole('link').first().click();
  await card(page, 'Look up a key').getByText('cents').waitFor();
  expect(await page.getByRole('textbox', { name: 'Key' }).inputValue()).toBe(second[0]);
  expect(await shown('Page 2: 6 keys')).toEqual(second);
  await expectUsable(page, 'key-browser');
  await press('Previous');
  expect(await shown('Page 1: 25 keys')).toEqual(first);

  await browser.getByLabel('Prefix').fill('<');
  await press('List');
  expect(await shown('Page 1: 1 key')).toEqual([markup]);
  await page.setViewportSize({ width: 360, height: 740 });
  await expectUsable(page, 'key-browser-phone');

  await browser.getByLabel('Prefix').fill('eu-');
  await browser.getByLabel('Filter on state').fill('stat=paid');
  await press('List');
  await browser.getByText("'order' has no such state").waitFor();
  await browser.getByLabel('Filter on state').fill('status=paid');
  await page.keyboard.press('Enter');
  expect(await shown('Page 1: 1 key')).toEqual(['eu-7']);
  await page.reload();
  expect(await shown('Page 1: 1 key')).toEqual(['eu-7']);
});
