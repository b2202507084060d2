// Faults of Redis that need no replica.
import { setTimeout as sleep } from 'node:timers/promises';
import type { Random } from '../../flink/support/random.js';
import type { TestRedis } from '../../support/redis.js';
import { infoField } from '../../support/replication.js';
import { until } from '../../support/until.js';
import type { Phase } from '../probe.js';
import { AIM_TIMEOUT_MS, type Fault, type Scene } from './fault.js';

const DELETE_MATCHING = `
local keys = redis.call('KEYS', ARGV[1])
for _, key in ipairs(keys) do redis.call('DEL', key) end
return #keys`;

/** A shard's job record, and its master. */
export async function pickShard(scene: Scene, random: Random): Promise<{ record: string; master: TestRedis }> {
  const record = random.pick(scene.records);
  return { record, master: await scene.layout.masterOf(record) };
}

/** Whether `read` gives another value than now within `AIM_TIMEOUT_MS`. */
export async function changes(read: () => Promise<unknown>, before?: unknown): Promise<boolean> {
  const first = before ?? (await read());
  return until(async () => (await read()) !== first, 'a change', AIM_TIMEOUT_MS).catch(() => false);
}

/** Grows with each write of the job to a shard. */
export const writesTo = (server: TestRedis, record: string) => async (): Promise<number> =>
  Number(await server.command('HGET', record, 'changes'));

const refusals = (server: TestRedis, code: string) => async (): Promise<string> =>
  (await infoField(server, `errorstat_${code}`)) ?? 'none';

export async function wipe(scene: Scene, _: Random, phase?: Phase): Promise<void> {
  const masters = await scene.layout.masters();
  const sizes = await Promise.all(masters.map((master) => master.command<number>('DBSIZE')));
  await Promise.all(masters.map((master) => master.command('FLUSHALL')));
  if (sizes.some((size) => size > 0)) scene.count('Redis is wiped while it runs', `${sizes} keys`, phase);
}

export async function loseShard(scene: Scene, random: Random, phase?: Phase): Promise<void> {
  const { record, master } = await pickShard(scene, random);
  const keys = await master.command<number>('EVAL', DELETE_MATCHING, 1, record, record.replace(/job$/, '*'));
  if (keys > 0) scene.count('One shard is lost', `${keys} keys of ${record}`, phase);
}

/** A fault of one shard's master. `act` says whether it has taken effect. */
export function onMaster(
  name: string,
  act: (shard: { record: string; master: TestRedis }, scene: Scene, random: Random) => Promise<boolean>,
): Fault {
  return {
    name,
    targets: ['redis'],
    async inject(scene, random) {
      const shard = await pickShard(scene, random);
      if (await act(shard, scene, random)) scene.count(name, `${shard.record} on port ${shard.master.port}`);
      await scene.layout.settled();
    },
  };
}

const losing: Fault[] = [
  { name: 'Redis is wiped while it runs', targets: ['redis'], inject: wipe },
  { name: 'One shard is lost', targets: ['redis'], inject: loseShard },
  onMaster('One key is lost', async ({ record, master }, _, random) => {
    const keys = await master.command<string[]>(
      'KEYS',
      record.replace(/job$/, random.pick(['log:*', 'table:*:state'])),
    );
    return keys.length > 0 && (await master.command('DEL', random.pick(keys.sort()))) === 1;
  }),
  onMaster('Redis restarts empty', async ({ master }) => {
    await master.restart({ data: 'empty' });
    return true;
  }),
  onMaster('Redis restarts from an older dump', async ({ record, master }, _, random) => {
    const data = await master.dump();
    if (!(await changes(writesTo(master, record)))) return false;
    await sleep(random.pick([0, 50, 700]));
    await master.restart({ data });
    return true;
  }),
];

const restart = onMaster('Redis restarts with its data', async ({ master }, _, random) => {
  await master.kill();
  await sleep(random.int(0, 400));
  await master.restart();
  return true;
});

export const redisFaults: Fault[] = [
  ...losing.map((fault): Fault => ({ ...fault, severity: 'data-loss' })),
  { ...restart, severity: 'new-server' },
  onMaster('Redis is paused', async ({ master }, _, random) => {
    process.kill(master.pid, 'SIGSTOP');
    await sleep(random.int(300, 1200));
    return process.kill(master.pid, 'SIGCONT');
  }),
  onMaster('Scripts are flushed', async ({ master }) => {
    const before = await refusals(master, 'NOSCRIPT')();
    await master.command('SCRIPT', 'FLUSH');
    return changes(refusals(master, 'NOSCRIPT'), before);
  }),
  onMaster('Redis is at `maxmemory`', async ({ master }, _, random) => {
    const before = await refusals(master, 'OOM')();
    await master.command('CONFIG', 'SET', 'maxmemory', 1);
    const hasRefused = await changes(refusals(master, 'OOM'), before);
    await sleep(random.int(200, 1000));
    await master.command('CONFIG', 'SET', 'maxmemory', 0);
    return hasRefused;
  }),
  onMaster(
    'Redis drops all connections',
    async ({ master }) => (await master.command<number>('CLIENT', 'KILL', 'TYPE', 'normal')) > 0,
  ),
];
