import { actor, job, list } from 'keyloom';
import { expect, onTestFinished, test } from 'vitest';
import { stage } from '../support/running.js';

const diary = actor('diary', {
  state: { seen: list<number>() },
  handlers: { note: (ctx, { n }: { n: number; padding?: string }) => ctx.state.seen.add(n) },
});

async function diaries() {
  const s = await stage();
  const app = job('diaries', { actors: [diary], checkpoint: false });
  await s.start(app);
  const client = await s.connect(app);
  await client.call(diary, 'first').note({ n: 0 });
  return { s, app, client };
}

const upTo = (count: number): number[] => Array.from({ length: count }, (_, n) => n);

test('calls reach their worker without a read of every mailbox for each', async () => {
  const { s, client } = await diaries();
  const monitor = await s.redis.client().monitor();
  onTestFinished(() => monitor.disconnect());
  const reads = { mailboxes: 0, notices: 0 };
  monitor.on('monitor', (_time: string, [name, ...args]: string[]) => {
    if (name === 'XREAD' && args.some((arg) => arg.includes(':log:group:'))) reads.mailboxes++;
    if (name === 'XREAD' && args.some((arg) => arg.includes(':notices:'))) reads.notices++;
  });
  for (const n of upTo(200)) await client.call(diary, n).note({ n });
  expect(reads.mailboxes).toBeLessThan(reads.notices / 2);
});

test('a call is answered when its notice is never seen', async () => {
  const { s, client } = await diaries();
  const redis = s.redis.client();
  const [key] = await redis.keys('*:notices:*');
  // As if the clock had been set back by years: the worker waits for notices after this one.
  await redis.xadd(key!, `${Date.now() * 2}-0`, 'f', Buffer.of(0x90));
  await client.call(diary, 'a').note({ n: 0 });
  await client.call(diary, 'a').note({ n: 1 });
  await redis.del(key!);
  await client.call(diary, 'a').note({ n: 2 });
  expect((await client.state(diary, 'a')).seen).toEqual([0, 1, 2]);
});

test('messages that are too large for a notice keep their place among those that are not', async () => {
  const { client } = await diaries();
  for (const n of upTo(100)) await client.send(diary, 'a').note({ n, padding: 'x'.repeat(n % 7 === 0 ? 20_000 : 0) });
  await client.call(diary, 'a').note({ n: 100 });
  expect((await client.state(diary, 'a')).seen).toEqual(upTo(101));
});
