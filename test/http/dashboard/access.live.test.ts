import { job } from 'keyloom';
import { expect, test } from 'vitest';
import { SAFE_REDIS } from '../../observe/flowing.js';
import { reservePort } from '../../support/ports.js';
import { stage } from '../../support/running.js';
import { expectUsable, openView, visit } from './browser.js';
import { account } from './shop-job.js';

const bank = () => job('bank', { actors: [account] });
const token = 'the-first-full-token';
const readToken = 'the-read-only-token';
const newToken = 'the-second-full-token';

test('the read-only token changes nothing, the full one does, and a changed token is asked for', async () => {
  const { start, connect, redis } = await stage(SAFE_REDIS);
  const { port } = await reservePort();
  const worker = await start(bank(), { port, token, readToken });
  await (await connect('bank')).send(account, 'ann').charge({ amount: 1, brokenWhile: redis.dir });

  const stranger = await visit(port, { httpCredentials: { username: '', password: 'wrong' }, refusals: /401/ });
  expect(await stranger.locator('body').innerText()).toContain('as the password');

  const page = await visit(port, {
    httpCredentials: { username: 'anyone', password: readToken },
    refusals: /401|503|net::ERR_/,
  });
  const button = (name: string) => page.getByRole('button', { name, exact: true });
  const signIn = async (value: string): Promise<void> => {
    await page.getByLabel('Token', { exact: true }).fill(value);
    await page.keyboard.press('Enter');
  };
  await openView(page, 'Workers');
  expect(await button('Record a profile').isDisabled()).toBe(true);
  await openView(page, 'Dead letters');
  for (const name of ['Retry', 'Discard', 'Savepoint']) expect(await button(name).isDisabled(), name).toBe(true);

  await button('Read-only').click();
  await expectUsable(page, 'read-only');
  for (const [wrong, answer] of [
    ['mistyped', 'did not accept that token'],
    [readToken, 'read-only too'],
  ] as const) {
    await signIn(wrong);
    await page.getByRole('dialog').getByText(answer).waitFor();
  }
  await expectUsable(page, 'mistyped');
  await button('Cancel').click();
  await page.locator('header').getByText('Running').waitFor();
  await button('Read-only').click();
  await signIn(token);
  await button('Discard').click();
  await page.getByRole('dialog').getByRole('button', { name: 'Discard' }).click();
  await page.getByText('Discarded 1 dead letter.').waitFor();
  await button('Forget token').click();
  await button('Read-only').waitFor();

  await worker.stop();
  await start(bank(), { port, token: newToken });
  await page.getByRole('heading', { name: 'This worker needs a token' }).waitFor();
  expect(await page.locator('body').innerText()).not.toContain('bank');
  await signIn(token);
  await page.getByText('did not accept that token').waitFor();
  await expectUsable(page, 'sign-in');
  await button('Forget token').click();
  await page.getByText('did not accept that token').waitFor({ state: 'detached' });
  await signIn(newToken);
  await page.locator('header').getByText('Running').waitFor();
  expect(await button('Savepoint').isEnabled()).toBe(true);
  expect(page.url() + (await page.evaluate('JSON.stringify(localStorage)'))).not.toContain(newToken);
});
