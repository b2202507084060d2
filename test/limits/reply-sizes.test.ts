import { actor, job, list, value } from 'keyloom';
import { expect, onTestFinished, test, vi } from 'vitest';
import { Link } from '../../src/storage/redis/link.js';
import { stage } from '../support/running.js';
import { until } from '../support/until.js';

const MIB = 1024 * 1024;
const TEXT = 'x'.repeat(MIB / 2);

const sizeOf = (reply: unknown): number =>
  Array.isArray(reply)
    ? reply.reduce((sum, item) => sum + sizeOf(item), 0)
    : reply instanceof Buffer
      ? reply.length
      : 0;

/** Notes the size of the largest reply that any link gets from now on. */
function watchReplies(): { maxBytes: number } {
  const seen = { maxBytes: 0 };
  const { call } = Link.prototype;
  const spy = vi.spyOn(Link.prototype, 'call').mockImplementation(async function (this: Link, command, bytes) {
    const reply = await call.call(this, command, bytes);
    seen.maxBytes = Math.max(seen.maxBytes, sizeOf(reply));
    return reply;
  });
  onTestFinished(() => spy.mockRestore());
  return seen;
}

test('large keys are scanned, loaded and dropped in small replies', async () => {
  const keys = Array.from({ length: 24 }, (_, at) => `key-${at}`);
  const store = actor('store', {
    state: { text: value(''), items: list<string>() },
    handlers: {
      fill({ state }, items: number) {
        state.text.set(TEXT);
        for (let at = 0; at < items; at++) state.items.add(TEXT);
      },
      size: ({ state }) => state.text.get().length + state.items.values().join('').length,
    },
  });
  const app = job('replies', { actors: [store], keyGroups: 1 });
  const s = await stage();
  const first = await s.start(app);
  const client = await s.connect(app);
  for (const [at, key] of keys.entries()) await client.call(store, key).fill(at === 0 ? 16 : 0);
  await first.stop();

  const seen = watchReplies();
  const second = await s.start(app);
  const sizes = await Promise.all(keys.map((key) => client.call(store, key, { durable: true }).size()));
  expect(sizes).toEqual(keys.map((_, at) => (at === 0 ? 17 : 1) * TEXT.length));
  await second.stop();

  const slim = actor('store', { state: { text: value('') }, handlers: { fill() {}, size() {} } });
  await s.start(job('replies', { actors: [slim], keyGroups: 1 }), { drop: ['store/items'] });
  const redis = s.redis.client();
  expect(await redis.hexists((await redis.keys('*:table:*:state'))[0]!, 'store#0:key-0')).toBe(0);
  expect(seen.maxBytes).toBeLessThan(5 * MIB);
});

test('mailboxes that hold far more than the read-ahead are read in bounded replies, and in order', async () => {
  const taken = new Map<string, number[]>();
  const inbox = actor('inbox', {
    handlers: { take: ({ key }, [n]: [number, string]) => void taken.set(key, [...(taken.get(key) ?? []), n]) },
  });
  const app = job('backlog', { actors: [inbox], keyGroups: 256, maxBacklogBytes: 256 * MIB, checkpoint: false });
  const s = await stage();
  await (await s.start(app, { shards: 1 })).stop();
  const client = await s.connect(app);
  const keys = Array.from({ length: 40 }, (_, at) => `key-${at}`);
  for (const n of [0, 1, 2, 3]) for (const key of keys) await client.send(inbox, key).take([n, TEXT]);
  const redis = s.redis.client();
  const isLong = async (): Promise<boolean> =>
    Number(await redis.hget('keyloom:{backlog:0}:job', 'backlog')) > 64 * MIB;
  expect(await isLong()).toBe(true);

  const seen = watchReplies();
  await s.start(app, { shards: 1 });
  await until(() => [...taken.values()].flat().length === 4 * keys.length, 'all messages');
  for (const key of keys) expect(taken.get(key)).toEqual([0, 1, 2, 3]);
  expect(seen.maxBytes).toBeLessThan(48 * MIB);
});
