import { actor, job } from 'keyloom';
import { expect, test } from 'vitest';
import { SAFE_REDIS } from '../../observe/flowing.js';
import { stage } from '../../support/running.js';
import { until } from '../../support/until.js';
import { card, expectUsable, rowsOf, visit } from './browser.js';
import { MARKUP } from './shop-job.js';

test('a look-up shows a pause, a rate limit, a pending onFailure, a cron timer and a named message', async () => {
  const { start, connect } = await stage(SAFE_REDIS);
  const report = actor('report', {
    rateLimit: { max: 1, per: '1h' },
    retry: { attempts: 1 },
    handlers: {
      plan: (ctx) => ctx.timers.set('nightly', { cron: '0 3 * * *', zone: 'Europe/Berlin' }),
      fail: () => Promise.reject(new Error('Down.')),
    },
    onTimer() {},
    onFailure: () => new Promise<void>(() => {}),
  });
  const app = job('reports', { actors: [report] });
  const { port } = await start(app, { port: 0 });
  const client = await connect(app);
  await client.call(report, 'a').plan();
  await client.send(report, 'a').plan();
  await client.send(report, 'a', { delay: '1h', name: MARKUP }).plan();
  await client.send(report, 'b').fail();
  await until(async () => (await client.inspect('report', 'a')).waiting.length === 2, 'the messages to wait');
  await until(async () => (await client.inspect('report', 'b')).retry, 'the failure');
  await client.pause(report, 'a');

  const page = await visit(port);
  const contents = card(page, 'Stored for the key');
  await page.evaluate(`location.hash = '#keys?step=report&key=a'`);
  await contents.getByText('This key is paused').waitFor();
  expect(await contents.innerText()).toContain('waiting for its rate limit');
  expect(await contents.innerText()).not.toContain('failed');
  expect(await rowsOf(page, 'timers')).toMatchObject([{ Repeats: '0 3 * * * in Europe/Berlin' }]);
  expect((await rowsOf(page, 'waiting messages'))[1]!.Name).toContain(MARKUP.slice(0, 40));
  await expectUsable(page, 'key-waits');

  await page.evaluate(`location.hash = '#keys?step=report&key=b'`);
  await contents.getByText("This key's onFailure is pending.").waitFor();
});
