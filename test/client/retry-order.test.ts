import type { Client, DeadLetter } from 'keyloom';
import { expect, onTestFinished, test } from 'vitest';
import { bank } from '../http/bank.js';
import { stage } from '../support/running.js';
import { until } from '../support/until.js';

const upTo = (count: number): number[] => [...Array(count).keys()];
const idsOf = (letters: DeadLetter[]): string[] => letters.map(({ id }) => id);

function lettersOf(client: Client, isIt: (letters: DeadLetter[]) => boolean): Promise<DeadLetter[]> {
  return until(async () => {
    const letters = await client.deadLetters({ limit: 10_000 });
    return isIt(letters) && letters;
  }, 'the dead letters');
}

/** A bank in which the messages 0, 1, ... of each key have failed. */
async function failed(keys: string[], each: number) {
  const running = await stage();
  const { app, account, control } = bank();
  await running.start(app);
  const client = await running.connect(app);
  await Promise.all(keys.flatMap((key) => upTo(each).map((n) => client.send(account, key).fragile(n))));
  const letters = await lettersOf(client, ({ length }) => length === keys.length * each);
  const recent = async (key: string): Promise<unknown> => {
    await client.call(account, key).echo(0);
    return (await client.state(account, key)).recent;
  };
  return { client, account, control, letters, recent };
}

test("retrying all keeps each key's order over many orders, and discarding all takes the rest", async () => {
  // Mapping a thousand stacks to their sources would take most of the test's time.
  const { stackTraceLimit } = Error;
  Error.stackTraceLimit = 0;
  onTestFinished(() => {
    Error.stackTraceLimit = stackTraceLimit;
  });
  const { client, account, control, recent } = await failed(['a', 'b'], 510);
  await client.send(account, 'a').withdraw();
  await lettersOf(client, ({ length }) => length === 1021);
  control.isBroken = false;
  expect(await client.retryAllDeadLetters()).toEqual({ retried: 1021, discarded: 0, notRetryable: 0 });
  expect([await recent('a'), await recent('b')]).toEqual([upTo(510), upTo(510)]);
  await lettersOf(client, ({ length }) => length === 1);
  expect(await client.discardAllDeadLetters()).toEqual({ retried: 0, discarded: 1, notRetryable: 0 });
  expect(await client.deadLetters()).toEqual([]);
});

test('a retry that overtakes older letters of its key says so, and can refuse or take them along', async () => {
  const { client, control, letters, recent } = await failed(['a', 'b'], 4);
  const [a, b] = ['a', 'b'].map((key) => idsOf(letters.filter((letter) => letter.key === key))) as [string[], string[]];
  control.isBroken = false;

  await expect(client.retryDeadLetters([b[0]!, a[2]!], { older: 'refuse' })).rejects.toMatchObject({
    code: 'out-of-order',
    message: expect.stringContaining('2 older dead letters'),
  });
  expect(await client.deadLetters()).toHaveLength(8);

  const along = await client.retryDeadLetters([a[2]!], { older: 'include' });
  expect(along).toEqual([a[2], a[0], a[1]].map((id) => ({ id, outcome: 'retried' })));
  expect(await recent('a')).toEqual([0, 1, 2]);

  expect(await client.retryDeadLetters([a[3]!, b[0]!, b[3]!])).toEqual([
    { id: a[3], outcome: 'retried' },
    { id: b[0], outcome: 'retried' },
    { id: b[3], outcome: 'retried', overtakes: 2 },
  ]);
  await expect(client.retryDeadLetters([], { older: 'all' as never })).rejects.toThrow('one of leave, include, refuse');
});

test("a retry that fails again keeps its place among its key's letters", async () => {
  const { client, control, letters, recent } = await failed(['a'], 4);
  for (let round = 0, oldest = letters.slice(0, 2); round < 2; round++) {
    const retried = idsOf(oldest);
    await client.retryDeadLetters(retried);
    const now = await lettersOf(client, (all) => all.length === 4 && !retried.includes(all[0]!.id));
    oldest = now.filter(({ value }) => value === 0);
  }
  control.isBroken = false;
  await expect(client.retryDeadLetters([letters[2]!.id], { older: 'refuse' })).rejects.toThrow('2 older dead letters');
  await client.retryAllDeadLetters();
  expect(await recent('a')).toEqual([0, 1, 2, 3]);
});
