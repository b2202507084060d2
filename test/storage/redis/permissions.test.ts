import { readdirSync, readFileSync } from 'node:fs';
import { job } from 'keyloom';
import { expect, test } from 'vitest';
import { listJobs } from '../../../src/storage/redis/list-jobs.js';
import { checkPermissions, KEY_COMMANDS, OTHER_COMMANDS } from '../../../src/storage/redis/permissions.js';
import { Servers } from '../../../src/storage/redis/servers.js';
import { account } from '../../checkpoint/recovery/bank-job.js';
import { stage } from '../../support/running.js';
import { until } from '../../support/until.js';
import { asManualsUser, refusals, ruleInManual } from './acl-rule.js';
import { openLedger } from './ledger.js';

const CHECKED = [...KEY_COMMANDS, ...OTHER_COMMANDS];
/** The scripts behind adding, removing, taking and finishing a job. */
const ALARM_SCRIPTS =
  /^(addDelayedJob|addStandardJob|removeJob|moveToActive|moveToFinished|extendLock|moveStalledJobsToWait)-\d+\.js$/;

function textsIn(folder: string, names: RegExp): string {
  const url = new URL(folder, import.meta.url);
  const files = readdirSync(url, { recursive: true, encoding: 'utf8' }).filter((name) => names.test(name));
  return files.map((name) => readFileSync(new URL(name, url), 'utf8')).join('\n');
}

test("the manual's rule grants the commands that a start checks, and all that the source runs", async () => {
  const granted = ruleInManual('keyloom').flatMap((word) => (word.startsWith('+') ? [word.slice(1)] : []));
  expect(granted.sort()).toEqual(
    [...CHECKED, 'cluster|info', 'cluster|slots', 'memory|usage', 'scan', 'select'].sort(),
  );

  const { redis } = await stage();
  const commands = new Set(await redis.command<string[]>('COMMAND', 'LIST'));
  const source = textsIn('../../../src/', /^(?!connectors|kafka|private-redis|dashboard|cli).*\.(lua|ts|js)$/);
  const ours = [
    ...source.matchAll(/'([A-Z]+)'(?=(?:, '([A-Z]+)')?)/g),
    ...source.matchAll(/\bredis\.([a-z]+)(?:Buffer)?\(/g),
  ];
  const bullmqs = textsIn('../../../node_modules/bullmq/dist/esm/scripts/', ALARM_SCRIPTS).matchAll(
    /call\(\s*["'](\w+)/g,
  );
  const named = [...ours, ...bullmqs].flatMap(([, word, next]) =>
    [`${word}|${next}`.toLowerCase(), word!.toLowerCase()].filter((name) => commands.has(name)).slice(0, 1),
  );
  expect(named).toEqual(expect.arrayContaining(['xgroup|create', 'zadd', 'xread', 'rpoplpush']));
  // The manual says why CONFIG, which is optional, stays out. No rule can forbid AUTH.
  expect([...new Set(named)].filter((name) => !granted.includes(name)).sort()).toEqual(['auth', 'config']);
});

test("the manual's user runs a job with timers, calls, checkpoints and a restore, and is refused nothing", async () => {
  const s = await stage();
  const redis = await asManualsUser(`${s.redis.url}/2`, [s.redis]);
  const ledger = await openLedger(s, 'granted', { redis });
  const admin = s.redis.client();
  await admin.select(2);
  await ledger
    .setTimer(3_600_000)
    .then(() => until(() => admin.exists(`keyloom:${ledger.home}:alarms:delayed`), 'an alarm'));
  await ledger.workers[0]!.stop();

  const again = await openLedger(s, 'granted', { redis, fresh: true });
  await again.busyDuring(() => again.setTimer(50));
  await again.expectExactBooks();
  await admin.flushall();
  await again.busyDuring(again.progress, { durable: true });
  await again.expectExactBooks();
  expect(again.restores()).toBeGreaterThan(0);
  expect(await again.client.deadLetters()).toEqual([]);
  const servers = await Servers.open(redis);
  expect(await listJobs(servers, new AbortController().signal).finally(() => servers.close())).toEqual(['granted']);
  expect(await refusals([s.redis])).toEqual([]);
});

test('the lack of any one command is found', async () => {
  const { redis } = await stage();
  const user = redis.client();
  await asManualsUser(redis.url, [redis]);
  await user.auth('keyloom', 'PASSWORD');
  for (const name of CHECKED.filter((each) => each !== 'eval')) {
    await redis.command('ACL', 'SETUSER', 'keyloom', `-${name}`);
    await expect(checkPermissions(user, ['keyloom:any'], 'here')).rejects.toThrow(`(it may not run ${name})`);
    await redis.command('ACL', 'SETUSER', 'keyloom', `+${name}`);
  }
});

test('a missing permission is named at the start, before anything is written', async () => {
  const s = await stage();
  const app = job('bank', { actors: [account] });
  const startWith = async (...changes: string[]) =>
    s.start(app, { redis: await asManualsUser(s.redis.url, [s.redis], ...changes) });
  await expect(startWith('-xtrim', '-xgroup|create')).rejects.toThrow(
    `The user of Redis at ${s.redis.url} lacks a permission (it may not run xgroup|create, xtrim): give it the ACL rule`,
  );
  await expect(startWith('-info')).rejects.toThrow(/lacks a permission .*'info'/);
  await expect(startWith('-eval')).rejects.toThrow(/lacks a permission .*'eval'/);
  await expect(startWith('resetkeys', '~keyloom:{shop:*')).rejects.toThrow('may not use the key keyloom:{bank:0}:job');
  expect(await s.redis.command('DBSIZE')).toBe(0);

  const worker = await startWith('resetkeys', '~keyloom:{bank:*');
  await s.redis.command('ACL', 'SETUSER', 'keyloom', '-xread');
  await expect(worker.stopped).rejects.toThrow(/lacks a permission .*'xread'/);
});
