import { expect, onTestFinished, test } from 'vitest';
import { Keys } from '../../src/storage/redis/keys.js';
import { Servers } from '../../src/storage/redis/servers.js';
import { Heartbeat } from '../../src/worker/membership/heartbeat.js';
import { startRedis } from '../support/redis.js';
import { until } from '../support/until.js';

test('the workers of a process are each renewed, until their own heartbeat is closed', async () => {
  const redis = await startRedis();
  onTestFinished(redis.stop);
  const [servers, client, keys] = [await Servers.open(redis.url), redis.client(), new Keys('beating')];
  onTestFinished(() => servers.close());
  const sessions = `${keys.shard}:sessions`;
  await client.hset(keys.job, 'any', 1);
  const guarded = async (session: string): Promise<Heartbeat> => {
    await client.hset(sessions, session, 0);
    const heartbeat = new Heartbeat(servers, keys, 600, 0, (error) => expect.unreachable(String(error)));
    onTestFinished(() => heartbeat.close());
    heartbeat.guard(session);
    return heartbeat;
  };
  const renewal = async (session: string): Promise<void> => {
    await client.hset(sessions, session, 0);
    await until(async () => Number(await client.hget(sessions, session)), `a renewal of ${session}`);
  };
  const renewing = async () => String(await client.client('LIST')).match(/cmd=eval/g)?.length ?? 0;

  const [first, second] = [await guarded('first'), await guarded('second')];
  await Promise.all([renewal('first'), renewal('second')]);
  first.close();
  await until(async () => (await renewing()) === 1, 'the first connection to close');
  await client.hset(sessions, 'first', 0);
  for (let round = 0; round < 3; round++) await renewal('second');
  expect(await client.hget(sessions, 'first')).toBe('0');

  second.close();
  await until(async () => (await renewing()) === 0, 'the second connection to close');
  await guarded('third');
  await renewal('third');
});
