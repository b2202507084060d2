// Jest has a `require` of its own, which cannot load ES modules.
const { actor, connect, job, start, TerminalError, value } = require('keyloom');
const { kafkaSource } = require('keyloom/kafka');
const { testJob } = require('keyloom/testing');

const account = actor('account', {
  state: { last: value({ amounts: [], at: new Date(0) }) },
  handlers: {
    async deposit(ctx, amount) {
      if (amount < 0) throw new TerminalError('Too little.');
      ctx.timers.set('idle', { after: '1h' });
      return ctx.state.last.update(({ amounts, at }) => ({ amounts: [...amounts, amount], at }));
    },
  },
  onTimer() {},
});

test('a job runs in memory', async () => {
  const app = job('bank', { actors: [account] });
  app
    .source('in', kafkaSource({ brokers: 'localhost:9092', topics: 'in' }))
    .map((record) => record.value)
    .keyBy(() => 'ann')
    .sendTo(account, 'deposit');
  const run = testJob(app, { crashSeed: 1 });
  await run.push('in', [{ value: 2 }]);
  expect(await run.call(account, 'ann').deposit(3)).toStrictEqual({ amounts: [2, 3], at: new Date(0) });
  await expect(run.call(account, 'ann').deposit(-1)).rejects.toBeInstanceOf(TerminalError);
});

test("values that Node makes outside Jest's realm can be stored", async () => {
  const made = { at: new Date(5), tags: new Map([['a', new Set([1])]]), samples: Float64Array.of(1.5) };
  const cache = actor('cache', {
    state: { held: value() },
    handlers: {
      async fill(ctx) {
        ctx.state.held.set([await new Response('{"list":[1]}').json(), structuredClone(made), Buffer.from('hi')]);
      },
    },
  });
  const run = testJob(cache);
  await run.call(cache, 'k').fill();
  await run.restart();
  expect(await run.state(cache, 'k')).toEqual({ held: [{ list: [1] }, made, Buffer.from('hi')] });
});

test('a worker runs on Redis, and serves the dashboard', async () => {
  const log = { info: jest.fn(), warn: jest.fn(), error: jest.fn() };
  const worker = await start(job('bank', { actors: [account] }), { port: 0, log });
  const client = await connect('bank');
  try {
    expect(await client.call(account, 'ann', { durable: true }).deposit(3)).toEqual({ amounts: [3], at: new Date(0) });
    for (const path of ['/', '/metrics'])
      expect((await fetch(`http://127.0.0.1:${worker.port}${path}`)).status).toBe(200);
  } finally {
    await client.close();
    await worker.stop();
  }
  expect(log.error.mock.calls).toEqual([]);
}, 100_000);
