import { rmSync } from 'node:fs';
import { actor, job, value } from 'keyloom';
import { expect, test } from 'vitest';
import { stage } from '../support/running.js';
import { SAFE_REDIS, statusWhere } from './flowing.js';

const note = actor('note', {
  state: { text: value('') },
  handlers: { write: (ctx, text: string) => ctx.state.text.set(text) },
});
const notes = (checkpoint?: false) => job('notes', { actors: [note], keyGroups: 4, checkpoint });

test('each unsafe setting is named when it is made, and no longer once it is undone', async () => {
  const { redis, start, connect } = await stage(SAFE_REDIS);
  await start(notes());
  const client = await connect('notes');
  const admin = redis.client();
  const after = async (...settings: string[]): Promise<string[]> => {
    if (settings.length > 0) await admin.config('SET', ...settings);
    const { findings } = await client.status();
    return findings.map(
      ({ severity, title }) => `${severity}: ${title.replace(`Redis at 127.0.0.1:${redis.port} `, '')}`,
    );
  };
  expect(await after()).toEqual([]);
  expect(await after('appendfsync', 'no')).toEqual(['warning: never syncs its append-only file.']);
  expect(await after('appendfsync', 'always', 'maxmemory-policy', 'allkeys-lru')).toEqual([]);
  expect(await after('maxmemory', '1gb')).toEqual(["critical: may evict the job's data."]);
  expect(await after('maxmemory-policy', 'noeviction')).toEqual([]);
  expect(await after('appendonly', 'no')).toEqual(['warning: keeps nothing on disk.']);
  expect(await after('save', '3600 1')).toEqual(['warning: has no append-only file.']);
});

test('a Redis that fills up is told of, and metrics go on being published when it is full', async () => {
  const { redis, start, connect, logged } = await stage(SAFE_REDIS);
  await start(notes());
  const client = await connect('notes');
  const admin = redis.client();
  await admin.setrange('ballast', 20_000_000, 'x');
  const { usedBytes } = (await client.status()).redis[0]!;
  await admin.config('SET', 'maxmemory', Math.round(usedBytes / 0.87));
  expect((await client.status()).findings).toMatchObject([
    { severity: 'warning', title: expect.stringContaining('running out of memory') },
  ]);

  await admin.config('SET', 'maxmemory', Math.round(usedBytes / 2));
  const { at, findings } = await client.status();
  expect(findings).toMatchObject([{ kind: 'unsafe-redis', severity: 'critical' }]);
  await statusWhere(client, 'a newer report', ({ workers }) => workers[0]!.reportedAt > at + 200);
  expect(logged.join('\n')).not.toMatch(/failed|figures|joins the job again/);
});

test('a Redis that cannot save is told of', async () => {
  const { redis, start, connect } = await stage({ args: ['--save', '3600 1', '--stop-writes-on-bgsave-error', 'no'] });
  await start(notes());
  const client = await connect('notes');
  rmSync(redis.dir, { recursive: true });
  await redis.client().bgsave();
  const { findings } = await statusWhere(client, 'the save to fail', (status) => status.redis[0]!.diskFailing);
  expect(findings[0]).toMatchObject({
    severity: 'critical',
    title: expect.stringContaining('cannot write to its disk'),
  });
});

test('without CONFIG and MEMORY, what INFO tells is still checked', async () => {
  const { start, connect, logged } = await stage({
    args: ['--rename-command', 'CONFIG', '', '--rename-command', 'MEMORY', ''],
  });
  await start(notes(false));
  const client = await connect('notes');
  await client.call(note, 'a').write('text');
  const { findings, redis, current } = await client.status();
  expect(redis).toMatchObject([{ appendOnly: false, snapshots: null, appendFsync: null }]);
  expect(findings).toMatchObject([{ severity: 'critical', title: expect.stringContaining('has no append-only file') }]);
  expect(current.stateBytes).toBe(0);
  expect(logged.join('\n')).not.toContain('figures');
});
