import { type Client, type DeadLetter, job } from 'keyloom';
import { expect, test } from 'vitest';
import { DEAD_LETTERS } from '../../src/dispatcher/dead-letter.js';
import { encodeMessage } from '../../src/dispatcher/frame.js';
import { type Effects, Engine } from '../../src/engine/engine.js';
import { OperatorMetrics } from '../../src/engine/metrics/operator-metrics.js';
import { planOf } from '../../src/streams/job.js';
import { MemoryShard } from '../../src/testing/memory-shard.js';
import { bank } from '../http/bank.js';
import { arraySink, arraySource } from '../support/memory-connectors.js';
import { stage } from '../support/running.js';
import { until } from '../support/until.js';

function lettersOf(client: Client, count: number): Promise<DeadLetter[]> {
  return until(async () => {
    const letters = await client.deadLetters();
    return letters.length === count && letters;
  }, `${count} dead letters`);
}

const upTo = (count: number): number[] => [...Array(count).keys()];

test.for([1, 3])(
  'letters are paged in order, and retried in order and once, however often asked (%i shards)',
  async (shards) => {
    const running = await stage();
    const { app, account, control } = bank();
    await Promise.all([running.start(app, { shards }), running.start(app, { shards })]);
    const [client, other] = [await running.connect(app), await running.connect(app)];
    const keys = ['a', 'b', 'c', 'd', 'e'];
    await Promise.all(keys.flatMap((key) => upTo(40).map((n) => client.send(account, key).fragile(n))));
    const letters = await lettersOf(client, 200);
    for (const key of keys)
      expect(letters.filter((letter) => letter.key === key).map(({ value }) => value)).toEqual(upTo(40));

    for (const newestFirst of [false, true]) {
      const paged: DeadLetter[] = [];
      for (let page = await client.deadLetters({ limit: 7, newestFirst }); page.length > 0; ) {
        paged.push(...page);
        page = await client.deadLetters({ limit: 7, newestFirst, after: page.at(-1) });
      }
      expect(paged).toEqual(newestFirst ? letters.toReversed() : letters);
    }

    const failedIds = new Set(control.messageIds.splice(0));
    control.isBroken = false;
    const ids = letters.map(({ id }) => id).reverse();
    const answers = await Promise.all([client, client, other].map((each) => each.retryDeadLetters([...ids, ...ids])));
    const retried = answers.flat().filter(({ outcome }) => outcome === 'retried');
    expect(retried.map(({ id }) => id).sort()).toEqual(ids.toSorted());
    for (const key of keys) {
      await client.call(account, key).echo(0);
      expect((await client.state(account, key)).recent).toEqual(upTo(40));
    }
    expect(new Set(control.messageIds)).toEqual(failedIds);
    expect(await client.deadLetters()).toEqual([]);
    expect(await running.redis.command('KEYS', '*by-failure-time')).toEqual([]);
  },
);

test('a letter is retried once though Redis still shows it to the next turns', async () => {
  const { app, control } = bank({ keyGroups: 1 });
  const shard = new MemoryShard(1);
  const engine = new Engine(planOf(app, 'the test'), {
    instance: 'test',
    format: 2,
    shards: 1,
    cacheBytes: Infinity,
    haveState: async (groups) => groups.map(() => true),
    turnMs: 1,
    now: () => 0,
    random: () => 0,
    wake() {},
    pause: async () => {},
    fetchFields: async (requests, table = 'state') =>
      requests.map(({ group, fields }) => fields.map((field) => shard.field(group, table, field))),
    fetchIndexes: async (requests) => requests.map(() => []),
    tallyOf: () => new OperatorMetrics(),
    onDeadLetter() {},
  });
  engine.host(0, 0, undefined);
  const { mailbox } = engine.groups.get(0)!;
  const receive = (frame: Buffer): void => mailbox.receive(mailbox.received + 1, Buffer.from(frame));
  const turn = async (operator: string, input: string, value: unknown): Promise<Effects> => {
    const lineage = { origin: 0, sequence: 0, time: undefined, watermark: undefined, request: undefined };
    receive(encodeMessage({ route: { operator, input }, key: 'a', value, ...lineage }));
    await engine.turn();
    return engine.seal();
  };
  const commit = (effects: Effects): void => {
    shard.commit(effects.groups);
    for (const [, frame] of effects.outgoing[0]!.frames) receive(frame);
    engine.committed(effects);
  };
  commit(await turn('account', 'fragile', 1));
  commit(await turn('account', 'echo', 0));
  const [{ id }] = shard.deadLetters() as [DeadLetter];
  control.isBroken = false;

  const retry = (): Promise<Effects> => turn(DEAD_LETTERS, 'retry', id);
  for (const effects of [await retry(), await retry(), await retry()]) commit(effects);
  for (let again = 0; again < 3; again++) commit(await retry());
  expect([control.messageIds.length, shard.deadLetters()]).toEqual([2, []]);
});

test('checkpoints hold retries and discards, and a letter that fails again is a new one', async () => {
  const running = await stage();
  const { app, account, control } = bank();
  await running.start(app);
  const client = await running.connect(app);
  for (const n of [1, 2, 3]) await client.send(account, 'a').fragile(n);
  const [one, two, three] = (await lettersOf(client, 3)).map(({ id }) => id) as [string, string, string];
  await client.call(account, 'a', { durable: true }).echo(0);
  expect(await client.discardDeadLetters([one])).toEqual([{ id: one, outcome: 'discarded' }]);
  await client.retryDeadLetters([two]);
  const left = await lettersOf(client, 2);
  expect(left).toMatchObject([{ id: three }, { id: expect.not.stringMatching(two), value: 2, retryable: true }]);
  control.isBroken = false;
  await client.retryDeadLetters([three]);
  await client.call(account, 'a', { durable: true }).echo(0);

  await running.redis.restart({ data: 'empty' });
  expect(await client.deadLetters()).toEqual(left.slice(1));
  expect(await client.retryDeadLetters([one, two, three])).toEqual(
    [one, two, three].map((id) => ({ id, outcome: 'missing' })),
  );
  expect((await client.state(account, 'a')).recent).toEqual([3]);
});

test('only a message to a keyed step can be retried, also once its bounded job has finished', async () => {
  const running = await stage();
  const out = arraySink<number>();
  let isBroken = true;
  const app = job('numbers', { keyGroups: 4 });
  app
    .source('in', arraySource({ all: [1, 2, 3, 4] }), { eventTime: { of: (n) => n } })
    .map((n) => {
      if (n === 1) throw new Error('Not this one.');
      return n;
    })
    .keyBy((n) => n)
    .process('check', {
      retry: { attempts: 1 },
      onRecord(ctx, n) {
        if (n === 2 && isBroken) throw new Error('Not yet.');
        if (n === 3) ctx.timers.set('end', { eventTime: Infinity });
        else ctx.emit(n);
      },
      onTimer() {
        throw new Error('Never.');
      },
    })
    .sink('out', out);
  const first = await running.start(app);
  await first.finished;
  await first.stop();
  const client = await running.connect(app);
  const letters = await client.deadLetters();
  expect(letters.filter(({ retryable }) => retryable)).toMatchObject([{ operator: 'check', key: '2' }]);
  expect(letters).toHaveLength(3);

  isBroken = false;
  await client.operations.retryOrDiscard('retry', 'all', { wantsReply: false });
  expect(await (await running.start(app)).finished).toMatchObject({ deadLetters: 2 });
  expect(out.records.sort()).toEqual([2, 4]);
  const kept = (await client.deadLetters()).map(({ id }) => id);
  expect((await client.retryDeadLetters(kept)).map(({ outcome }) => outcome)).toEqual([
    'not-retryable',
    'not-retryable',
  ]);
  await client.discardDeadLetters(kept);
  expect(await client.deadLetters()).toEqual([]);
});
