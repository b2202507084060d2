import { actorSink, type SinkBatch, type SinkContext, type SinkWriter } from 'keyloom';
import { sinkConformance } from 'keyloom/testing';
import { expect, onTestFinished, test } from 'vitest';
import { type Stage, stage } from '../support/running.js';
import { until } from '../support/until.js';
import { backlogOf, billing, type Charge, CUSTOMERS, invoice, range, received } from './billing-jobs.js';

/** With this limit, a piece ends after about two entries. */
const SMALL = { maxBacklogBytes: 32 * 1024 };

function open(s: Stage, context: Partial<SinkContext> = {}): Promise<SinkWriter<Charge>> {
  const ended = new AbortController();
  onTestFinished(() => ended.abort());
  const say = (line: string): void => void s.logged.push(line);
  const log = { info: say, warn: say, error: say };
  const sink = actorSink('billing', invoice, 'add', { key: (charge) => charge.customer, redis: s.redis.url });
  return sink.open({ job: 'orders', id: 'out', instance: 'first', lane: 0, signal: ended.signal, log, ...context });
}

/** A batch in which each number is a log entry with a record for every customer. A function is awaited in its place. */
function batchOf(entries: (number | (() => Promise<unknown>))[], instance = 'first'): SinkBatch<Charge> {
  async function* chunks() {
    for (const number of entries) {
      if (typeof number === 'function') await number();
      else {
        const records = CUSTOMERS.map((customer) => ({ customer, number, padding: 'x'.repeat(1500) }));
        yield { records, times: [], idOf: (index: number) => `${instance}-0-${number}-${index}` };
      }
    }
  }
  return { chunks: chunks(), position: `after-${entries.at(-1)}`, reject: (_, error) => Promise.reject(error) };
}

const fail = (): Promise<never> => Promise.reject(new Error('The log is gone.'));

async function expectReceived(s: Stage, numbers: number[]): Promise<void> {
  const client = await s.connect('billing');
  await Promise.all(CUSTOMERS.map((customer) => client.call(invoice, customer).add({ customer, number: -1 })));
  expect(await received(client)).toEqual(CUSTOMERS.map(() => [...numbers, -1]));
}

test('a stale writer that goes on sends nothing twice or out of order', async () => {
  const s = await stage();
  await s.start(billing(SMALL), { shards: 2 });
  const [stale, newer] = [await open(s), await open(s)];
  const takeOver = (): Promise<void> => newer.write(batchOf(range(0, 12)));
  await expect(stale.write(batchOf([...range(0, 5), takeOver, ...range(5, 10)]))).rejects.toThrow('Another writer');
  await (await open(s)).write(batchOf(range(0, 10)));
  await expectReceived(s, range(0, 12));
});

test('a large record that is handed over alone, before an error, does not hide those before it', async () => {
  const s = await stage();
  await s.start(billing({ maxBacklogBytes: 16 * 1024 }));
  async function* trial() {
    const records = [{ customer: 'ann', number: 1, padding: 'x'.repeat(20_000) }];
    yield { records, times: [], idOf: () => 'first-0-1-0' };
    await fail();
  }
  await expect((await open(s)).write({ ...batchOf([]), chunks: trial() })).rejects.toThrow('The log is gone.');
  await (await open(s)).write(batchOf([0, 1]));
  await expectReceived(s, [0, 1]);
});

test('a batch goes on exactly after the target has stopped and started from a savepoint, on another layout', async () => {
  const s = await stage();
  const worker = await s.start(billing(SMALL), { shards: 3 });
  const client = await s.connect('billing');
  await expect((await open(s)).write(batchOf([...range(0, 6), fail]))).rejects.toThrow('The log is gone.');
  const { location } = await client.stopWithSavepoint();
  await worker.stopped;
  expect((await received(client)).flat().length).toBeGreaterThan(0);

  const refused = expect((await open(s)).write(batchOf(range(0, 9)))).rejects.toThrow("The job 'billing'");
  await until(() => s.logged.join().includes('because it is stopping, or has stopped'), 'the warning');
  await s.start(billing({ ...SMALL, keyGroups: 5 }), { from: location, shards: 2 });
  await refused;
  await (await open(s)).write(batchOf(range(0, 9)));
  await expectReceived(s, range(0, 9));
});

test('a batch does not count as written if the target loses it before a checkpoint', async () => {
  const s = await stage();
  const worker = await s.start(billing());
  await (await open(s)).write(batchOf([0]));
  await worker.stop();
  const refused = expect((await open(s)).write(batchOf([1]))).rejects.toThrow('may have lost messages');
  await until(async () => (await backlogOf(s)) > 0, 'messages in the mailboxes');
  await s.redis.command('FLUSHALL');
  await refused;
  await s.start(billing());
  await (await open(s)).write(batchOf([0, 1]));
  await expectReceived(s, [0, 1]);
});

test('another instance of the sender starts anew, and the positions of the oldest are deleted', async () => {
  const s = await stage();
  await s.start(billing({ checkpoint: false }), { shards: 1 });
  for (const number of range(0, 103)) {
    const writer = await open(s, { instance: `i${number}` });
    await writer.write(batchOf([1], `i${number}`));
    await writer.close();
  }
  await expectReceived(s, Array(103).fill(1));
  const names = await s.redis.command<string[]>('HKEYS', 'keyloom:{billing:0}:positions');
  expect(names.filter((name) => name.endsWith('/written'))).toHaveLength(101);
  expect((await open(s, { instance: 'i102' })).position).toBe('after-1');
  expect((await open(s, { instance: 'i0' })).position).toBeUndefined();
});

// The suite's exactly-once checks ask for atomic batches and for fencing, which this sink replaces by record ids.
const checks = sinkConformance<Charge>({
  guarantee: 'at-least-once',
  unwritable: { number: 0 } as Charge,
  async setUp() {
    const s = await stage();
    await s.start(billing({ checkpoint: false }));
    const client = await s.connect('billing');
    return {
      sink: () => actorSink('billing', invoice, 'add', { key: (charge) => charge.customer, redis: s.redis.url }),
      record: (number) => ({ customer: 'ann', number }),
      visible: async () => (await client.state(invoice, 'ann')).numbers,
    };
  },
});
for (const check of checks) test(`conformance: ${check.name}`, check.run);
