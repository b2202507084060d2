import { inspect } from 'node:util';
import { SetupError } from 'keyloom';
import { sinkConformance } from 'keyloom/testing';
import pg from 'pg';
import { afterAll, describe, expect, onTestFinished, test } from 'vitest';
import { postgresSink } from '../../../examples/postgres-sink/postgres-sink.js';
import { startProxy } from '../../support/proxy.js';
import { contextOf, range, uniqueName, writerOf } from '../by-hand.js';
import { startPostgres } from './server.js';

const postgres = await startPostgres();
afterAll(postgres.stop);

async function newTable(type = 'integer NOT NULL') {
  const table = `${uniqueName()} "; --`;
  const quoted = pg.escapeIdentifier(table);
  await postgres.query(`TRUNCATE keyloom_positions; CREATE TABLE ${quoted} (seq serial, n ${type})`);
  return {
    table,
    sink: (url = postgres.url) => postgresSink<{ n: unknown }>({ url, table, columns: ['n'] }),
    record: (n: number) => ({ n }),
    visible: async () =>
      (await postgres.query<{ n: number }>(`SELECT n FROM ${quoted} ORDER BY seq`)).map((row) => row.n),
  };
}

describe('conformance', () => {
  const checks = sinkConformance<{ n: unknown }>({
    guarantee: 'exactly-once',
    unwritable: { n: 'not a number' },
    setUp: () => newTable(),
  });
  for (const check of checks) test(check.name, check.run);
});

test('sets aside exactly the rows that do not fit, and keeps the others as they are', async () => {
  const { sink, visible } = await newTable('text NOT NULL UNIQUE');
  const writer = await writerOf(sink());
  const values = ['00123', null, "'); DROP TABLE ledger; --", '00123', 'nul \0', 2n ** 70n];
  await writer.write(
    'a',
    values.map((n) => ({ n })),
  );
  expect(await visible()).toEqual(['00123', values[2], '1180591620717411303424']);
  expect(writer.rejected.map(([{ n }]) => n)).toEqual([null, '00123', 'nul \0']);
});

test('reports the position of a commit whose answer was lost', async () => {
  const { sink, record, visible } = await newTable();
  const proxy = await startProxy(postgres);
  onTestFinished(proxy.stop);
  const writer = await writerOf(sink(postgres.url.replace(`:${postgres.port}`, `:${proxy.port}`)));
  void proxy.cutBeforeReply('COMMIT');
  await expect(writer.write('a', range(0, 5).map(record))).rejects.not.toBeInstanceOf(SetupError);
  expect((await writerOf(sink())).position).toBe('a');
  expect(await visible()).toEqual(range(0, 5));
});

test('gives one clear error for a wrong password, table or column', async () => {
  const { table } = await newTable();
  const right = { url: postgres.url, table, columns: ['n'] };
  for (const [wrong, message] of [
    [{ url: postgres.url.replace('right-', 'wrong-') }, 'password authentication failed'],
    [{ table: 'nowhere' }, 'relation "nowhere" does not exist'],
    [{ columns: ['m'] as string[] }, 'column "m"'],
  ] as const) {
    const error = await postgresSink({ ...right, ...wrong }).check!(contextOf()).catch((thrown) => thrown);
    expect(error).toBeInstanceOf(SetupError);
    expect(error.message).toMatch(message);
    expect(inspect(error)).not.toMatch('secret');
  }
});
