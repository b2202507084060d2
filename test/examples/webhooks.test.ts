import { testJob } from 'keyloom/testing';
import { describe, expect, test } from 'vitest';
import app, { endpoint } from '../../examples/webhooks/job.js';
import { stage } from '../support/running.js';
import { expectExampleToMatchReadme } from './run-example.js';

/** Stands in for `fetch`. `statusOf` answers, and each event that gets through is noted once for its id. */
function endpoints(statusOf: (url: string, type: string) => number) {
  const got = new Map<string, string>();
  const fetch = async (url, { body, headers }) => {
    const { type } = JSON.parse(body);
    const status = statusOf(url, type);
    if (status === 204) got.set(headers['webhook-id'], `${new URL(url).hostname} ${type}`);
    return new Response(null, { status });
  };
  return { services: { fetch }, got: () => [...got.values()] };
}

describe.for([undefined, 1])('with the crash seed %s', (crashSeed) => {
  test('an endpoint that is down for ten hours then gets its events in order, ten a second', async () => {
    let isDown = true;
    const { services, got } = endpoints((url) => (isDown && url.includes('down') ? 503 : 204));
    const run = testJob(app, { services, crashSeed });
    for (const name of ['down', 'up']) await run.call(endpoint, name).register(`https://${name}.example/`);
    for (let n = 0; n < 25; n++) await run.send(endpoint, 'down').deliver({ type: `${n}` });
    await run.call(endpoint, 'up').deliver({ type: 'one' });
    await run.advanceTime('10h');
    expect(got()).toEqual(['up.example one']);

    isDown = false;
    await run.retryNow(endpoint, 'down');
    const { delivered } = await run.state(endpoint, 'down');
    // An attempt that a crash cuts off counts against the limit too.
    if (crashSeed === undefined) expect(delivered).toBe(10);
    else expect(delivered).toBeLessThanOrEqual(10);
    await run.advanceTime('5s');
    expect(got().slice(1)).toEqual(Array.from({ length: 25 }, (_, n) => `down.example ${n}`));
  });

  test('an event that is refused, or fails for a day, is given up, and the next goes out', async () => {
    const { services, got } = endpoints((_, type) => ({ refused: 400, failing: 500 })[type] ?? 204);
    const run = testJob(app, { services, crashSeed });
    await run.call(endpoint, 'a').register('https://a.example/');
    for (const type of ['refused', 'failing', 'fine']) await run.send(endpoint, 'a').deliver({ type });
    await run.advanceTime('19h');
    expect(got()).toEqual([]);
    await run.advanceTime('2h');
    expect([got(), await run.state(endpoint, 'a')]).toMatchObject([['a.example fine'], { delivered: 1, givenUp: 2 }]);
  });
});

test("with 100,000 events sent to a dead endpoint, a healthy one's calls complete", async () => {
  const { services } = endpoints((url) => (url.includes('dead') ? 503 : 204));
  const s = await stage();
  await s.start(app, { services });
  const client = await s.connect(app);
  for (const name of ['dead', 'healthy']) await client.call(endpoint, name).register(`https://${name}.example/`);
  const event = { type: 'large', data: 'x'.repeat(1000) };
  let accepted = 0;
  for (let n = 0; n < 100_000; n++) {
    const sending = client.send(endpoint, 'dead', { timeout: '10m' }).deliver(event);
    // The client is closed while the last of them still wait.
    sending.then(() => accepted++).catch(() => {});
  }
  for (let n = 0; n < 5; n++) await client.call(endpoint, 'healthy').deliver(event);
  expect((await client.state(endpoint, 'healthy')).delivered).toBe(5);
  expect(accepted).toBeGreaterThan(30_000);
  expect(accepted).toBeLessThan(100_000);
});

test('the command prints what the README shows', () => expectExampleToMatchReadme('webhooks'));
