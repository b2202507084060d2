import { actor, job } from 'keyloom';
import { expect, test } from 'vitest';
import { stage } from '../support/running.js';
import { until } from '../support/until.js';

const hook = actor('hook', {
  state: {},
  handlers: {
    deliver(): void {
      throw new Error('The endpoint is down.');
    },
    hang: () => new Promise<void>(() => {}),
    ping: () => 'pong',
  },
  retry: { attempts: 5, delay: '1h' },
});

async function hooks() {
  const s = await stage();
  const worker = await s.start(job('hooks', { actors: [hook], keyGroups: 2 }));
  return { worker, client: await s.connect('hooks') };
}

test('a message to an actor of another job is refused, with the name of that job', async () => {
  const { client } = await hooks();
  const invoice = actor('invoice', { state: {}, handlers: { issue() {} } });
  job('billing', { actors: [invoice] });
  const refusal = { code: 'unknown-actor', message: expect.stringContaining("belongs to the job 'billing'") };
  await expect(client.send(invoice, 'a').issue()).rejects.toMatchObject(refusal);
  await expect(client.call(invoice, 'a').issue()).rejects.toMatchObject(refusal);

  const namesake = actor('hook', { state: {}, handlers: { ping: () => '' } });
  job('other', { actors: [namesake] });
  expect(await client.call(namesake, 'a').ping()).toBe('pong');
});

test('a call that times out says what it waited for', async () => {
  const { client, worker } = await hooks();
  // The look at the cause gives up on a machine that is busy enough.
  const timesOutWith = (key: string, words: string) =>
    until(async () => {
      const error = await client.call(hook, key, { timeout: 50 }).ping().catch(String);
      return error.includes(words);
    }, words);
  await client.send(hook, 'down').deliver();
  await timesOutWith('down', 'retrying a message that has failed 1 time, last with Error: The endpoint is down.');
  await client.send(hook, 'slow').hang();
  await timesOutWith('slow', 'a worker is running, so the handler is slow');
  await worker.stop({ timeout: '2s' });
  await timesOutWith('any', 'no worker is running');
});
