import { type Client, type DeadLetter, job, type Sink } from 'keyloom';
import { expect, test } from 'vitest';
import { encode } from '../../src/base/encoding/codec.js';
import { decodeLetter } from '../../src/dispatcher/dead-letter.js';
import { Flow } from '../../src/dispatcher/flow.js';
import { keyGroupOf } from '../../src/dispatcher/key-group.js';
import { Outbox } from '../../src/dispatcher/outbox.js';
import { KeyGroup } from '../../src/engine/key-group.js';
import { encodeGroupPosition } from '../../src/engine/position.js';
import { forEachWrite } from '../../src/state/writes.js';
import { bank } from '../http/bank.js';
import { arraySource } from '../support/memory-connectors.js';
import { stage } from '../support/running.js';
import { until } from '../support/until.js';

async function letterOf(client: Client, value: unknown): Promise<DeadLetter> {
  return until(async () => (await client.deadLetters()).find((letter) => letter.value === value), `letter ${value}`);
}

const valuesOf = async (client: Client): Promise<unknown[]> => (await client.deadLetters()).map(({ value }) => value);

test('the id of a letter that was lost with Redis is not given again', async () => {
  const running = await stage();
  const { app, account } = bank({ checkpoint: { every: '1h' } });
  await running.start(app);
  const client = await running.connect(app);
  await client.call(account, 'a', { durable: true }).echo(0);
  await client.send(account, 'a').fragile('lost');
  const { id } = await letterOf(client, 'lost');

  await running.redis.restart({ data: 'empty' });
  await client.send(account, 'a').fragile('new');
  await letterOf(client, 'new');
  expect(await client.discardDeadLetters([id])).toEqual([{ id, outcome: 'missing' }]);
  expect(await valuesOf(client)).toEqual(['new']);
});

test.for([8, 3])(
  'a start from a savepoint gives no id again, and keeps the order (%i key groups)',
  async (keyGroups) => {
    const running = await stage();
    const { app, account } = bank();
    const first = await running.start(app);
    const client = await running.connect(app);
    await client.send(account, 'a').fragile('saved');
    await letterOf(client, 'saved');
    const { location } = await client.savepoint();
    await client.send(account, 'a').fragile('left behind');
    const { id } = await letterOf(client, 'left behind');
    await first.stop();

    await running.start(bank({ keyGroups }).app, { from: location, fresh: true });
    await client.send(account, 'a').fragile('new');
    await letterOf(client, 'new');
    expect(await client.discardDeadLetters([id])).toEqual([{ id, outcome: 'missing' }]);
    expect(await valuesOf(client)).toEqual(['saved', 'new']);
  },
);

test("a key's letters keep their order when its group moves to a worker whose clock is behind", () => {
  const keep = (position: Buffer | undefined, now: number) => {
    const group = new KeyGroup(0, new Flow(new Outbox(1)), [], 0, position);
    group.recovered = group.moved = true;
    group.keepDeadLetter(
      { operator: 'o', key: 'k', value: 0, error: { name: 'Error', message: '' }, attempts: 1 },
      now,
    );
    const { writes } = group.seal(now, {} as never)!;
    const letters: DeadLetter[] = [];
    forEachWrite(writes!, (table, _, value) => table === 'dead-letters' && letters.push(decodeLetter(value!)));
    return { letter: letters[0]!, position: Buffer.from(encodeGroupPosition(group.position)) };
  };
  const first = keep(undefined, 5000);
  expect(keep(first.position, 4900).letter.at).toBe(5000);
});

/** A job whose sink rejects the records that `rejects` picks, and then fails while `control.failures` lasts. */
function rejecting(input: string[], rejects = (_: string) => true) {
  const control = { failures: 0, tries: 0, written: 0 };
  const sink: Sink<string> = {
    delivery: 'on-commit',
    open: async () => ({
      async write(batch) {
        for await (const { records } of batch.chunks) {
          for (const record of records) if (rejects(record)) batch.reject(record, new Error('No.'));
        }
        control.tries++;
        if (control.failures-- > 0) throw new Error('Down.');
        control.written++;
      },
      close: async () => {},
    }),
  };
  const app = job('rejecting', { keyGroups: 4, checkpoint: { every: 100 }, restart: { delay: 20 } });
  app.source('in', arraySource({ all: input }, { bounded: false })).sink('out', sink);
  return { app, control };
}

test("after a start from a savepoint, a sink's letter does not replace an older one, even of an equal record", async () => {
  const running = await stage();
  const input = ['x'];
  const first = await running.start(rejecting(input).app);
  const client = await running.connect('rejecting');
  await letterOf(client, 'x');
  const { location } = await client.stopWithSavepoint();
  await first.stopped;

  input.push('x', 'y');
  await running.start(rejecting(input).app, { from: location });
  await letterOf(client, 'y');
  await until(async () => (await client.status()).current.backlogBytes === 0, 'the letters to be stored');
  expect(await valuesOf(client)).toEqual(['x', 'x', 'y']);
});

test("a sink's letters do not double when its batch is tried again, on another worker or after a restore", async () => {
  const running = await stage();
  const { app, control } = rejecting(['x', 'x', 'y']);
  control.failures = Infinity;
  const first = await running.start(app);
  const client = await running.connect(app);
  await until(async () => control.tries > 1 && (await valuesOf(client)).length === 3, 'two tries');
  const ids = (await client.deadLetters()).map(({ id }) => id).sort();
  const completed = async (): Promise<number> => (await client.status()).checkpoints.completed ?? 0;
  const before = await completed();
  await until(async () => (await completed()) > before + 1, 'a checkpoint with the letters');
  await first.stop({ timeout: 100 });

  const { tries } = control;
  await running.redis.restart({ data: 'empty' });
  await running.start(app);
  await until(() => control.tries > tries, 'a try after the restore');
  control.failures = 0;
  await until(async () => control.written > 0 && (await client.status()).current.backlogBytes === 0, 'the write');
  expect((await client.deadLetters()).map(({ id }) => id).sort()).toEqual(ids);
});

test('a second try at a batch that rejects another record keeps both letters', async () => {
  const running = await stage();
  const { app, control } = rejecting(['x', 'y'], (record) => record === (control.tries === 0 ? 'x' : 'y'));
  control.failures = 1;
  await running.start(app);
  const client = await running.connect(app);
  await letterOf(client, 'y');
  expect((await valuesOf(client)).sort()).toEqual(['x', 'y']);
});

test('the letters of a batch that a worker of format 1 has tried keep the ids that it gave them', async () => {
  const running = await stage();
  const { app, control } = rejecting(['x', 'y']);
  control.failures = Infinity;
  const first = await running.start(app, { shards: 1 });
  const client = await running.connect(app);
  await letterOf(client, 'y');
  await first.stop({ timeout: 100 });

  const table = (id: string, name: string): string => `keyloom:{rejecting:0}:table:${keyGroupOf(id, 4)}:${name}`;
  for (const [index, letter] of (await client.deadLetters()).entries()) {
    const id = `out-0-0-${index + 1}`;
    await running.redis.command('HSET', table(id, 'dead-letters'), id, encode({ ...letter, id }));
    await running.redis.command('ZADD', table(id, 'by-failure-time'), letter.at, id);
    await client.operations.retryOrDiscard('discard', [letter.id], { wantsReply: false });
  }
  control.failures = 0;
  await running.start(app, { shards: 1 });
  await until(async () => control.written > 0 && (await client.status()).current.backlogBytes === 0, 'the write');
  expect((await client.deadLetters()).map(({ id }) => id).sort()).toEqual(['out-0-0-1', 'out-0-0-2']);
});
