import { randomBytes } from 'node:crypto';
import { existsSync, readdirSync, statSync, utimesSync, writeFileSync } from 'node:fs';
import { open } from 'node:fs/promises';
import { join } from 'node:path';
import { actor, job, value } from 'keyloom';
import { expect, onTestFinished, test, vi } from 'vitest';
import { FolderStore } from '../../src/checkpoint/stores/folder-store.js';
import { openStore } from '../../src/checkpoint/stores/open-store.js';
import { type Stage, stage } from '../support/running.js';
import { scratch } from '../support/scratch.js';
import { until } from '../support/until.js';

const MIB = 1024 * 1024;
const KEYS = Array.from({ length: 20 }, (_, at) => `k${at}`);
const diskFull = (): Error => Object.assign(new Error('no space left on device'), { code: 'ENOSPC' });

const box = actor('box', {
  state: { bytes: value<Buffer>(Buffer.alloc(0)) },
  handlers: { fill: (ctx) => void ctx.state.bytes.set(randomBytes(MIB / 2)) },
});
const boxes = () =>
  job('boxes', { actors: [box], keyGroups: 20, checkpoint: { every: 50, keep: 1 }, restart: { delay: 20 } });

/** Puts the store on a disk of `size` bytes. Deletions fail while `canDelete` is off, as if the worker had died first. */
function smallDisk({ checkpoints }: Stage) {
  const used = (): number =>
    readdirSync(checkpoints, { recursive: true, encoding: 'utf8' })
      .map((name) => statSync(join(checkpoints, name), { throwIfNoEntry: false }))
      .reduce((sum, stats) => sum + (stats?.isFile() ? stats.size : 0), 0);
  const disk = { size: Infinity, canDelete: true, used };
  const { put, delete: remove } = FolderStore.prototype;
  let last: Promise<unknown> = Promise.resolve();
  const spies = [
    vi.spyOn(FolderStore.prototype, 'put').mockImplementation(function (this: FolderStore, name, pieces, signal) {
      const written = last.then(() => {
        const bytes = pieces.reduce((sum, { length }) => sum + length, 0);
        if (bytes > 0 && used() + bytes > disk.size) throw diskFull();
        return put.call(this, name, pieces, signal);
      });
      last = written.catch(() => {});
      return written;
    }),
    vi.spyOn(FolderStore.prototype, 'delete').mockImplementation(async function (this: FolderStore, ...args) {
      if (!disk.canDelete) throw new Error('the worker has died');
      await remove.apply(this, args);
    }),
  ];
  onTestFinished(() => {
    for (const spy of spies) spy.mockRestore();
  });
  return disk;
}

const failures = ({ logged }: Stage): number => logged.filter((line) => line.includes('the disk is full')).length;

/** 10 MiB of state in a checkpoint, and no worker. The next one has to upload all of it again. */
async function filled() {
  const s = await stage({ persist: true });
  const disk = smallDisk(s);
  const worker = await s.start(job('boxes', { actors: [box], keyGroups: 20, checkpoint: { every: '1h', keep: 1 } }));
  const client = await s.connect('boxes');
  for (const key of KEYS) await client.call(box, key).fill();
  await worker.stop();
  const expectResumed = async (): Promise<void> => {
    await client.call(box, 'new', { durable: true, timeout: '20s' }).fill();
    await s.redis.restart({ data: 'empty' });
    await client.call(box, 'other', { idempotencyKey: 'after' }).fill();
    for (const key of [...KEYS, 'new']) expect((await client.state(box, key)).bytes.length).toBe(MIB / 2);
  };
  return { s, disk, client, expectResumed };
}

test('checkpoints resume once there is room for one, however many attempts have failed', async () => {
  const { s, disk, client, expectResumed } = await filled();
  disk.size = 19 * MIB;
  await s.start(boxes());
  await client.call(box, 'change').fill();
  await until(() => failures(s) >= 2, 'failed attempts');
  disk.size = 24 * MIB;
  await expectResumed();
});

test('they resume after a restart of worker and Redis on a disk that leftovers have filled to the last byte', async () => {
  const { s, disk, client, expectResumed } = await filled();
  Object.assign(disk, { size: 19 * MIB, canDelete: false });
  const data = join(s.checkpoints, 'boxes/data');
  const worker = await s.start(boxes());
  await client.call(box, 'change').fill();
  await until(() => failures(s) >= 1, 'a failed attempt');
  await worker.stop({ timeout: 0 });
  const stamp = readdirSync(data).sort().at(-1)!.slice(0, 26);
  disk.size = 24 * MIB;
  writeFileSync(join(data, `${stamp}-0123456789abcdef-00000001`), Buffer.alloc(disk.size - disk.used()));
  disk.canDelete = true;
  await s.redis.restart();
  await s.start(boxes());
  await expectResumed();
});

test('a manifest that lands after its objects were deleted as leftovers does not stop a restore', async () => {
  const s = await stage();
  const app = job('boxes', { actors: [box], keyGroups: 1, checkpoint: { every: '1h' }, restart: { delay: 20 } });
  const worker = await s.start(app);
  const client = await s.connect('boxes');
  await client.call(box, 'kept', { durable: true }).fill();
  const { put } = FolderStore.prototype;
  let land: (() => Promise<void>) | undefined;
  const failing = vi.spyOn(FolderStore.prototype, 'put').mockImplementation(async function (
    this: FolderStore,
    ...args
  ) {
    const [name, pieces] = args;
    if (name.includes('/generations/') || (name.includes('/data/') && !land)) return put.apply(this, args);
    land ??= () => put.call(this, name, pieces, new AbortController().signal);
    throw diskFull();
  });
  onTestFinished(() => failing.mockRestore());
  const objects = (): number => readdirSync(join(s.checkpoints, 'boxes/data')).length;
  const whole = objects();
  client
    .call(box, 'unconfirmed', { durable: true })
    .fill()
    .catch(() => {});
  await until(() => land, 'the manifest');
  await client.call(box, 'unconfirmed').fill();
  await until(() => objects() === whole, 'the leftovers to be deleted');
  await Promise.all([worker.stop({ timeout: 0 }), client.close()]);
  failing.mockRestore();
  await land!();

  await s.redis.restart({ data: 'empty' });
  await s.start(app);
  expect((await (await s.connect('boxes')).state(box, 'kept')).bytes.length).toBe(MIB / 2);
});

test('a full disk is cleared of the partial files of a writer that was killed', async () => {
  const folder = scratch();
  const partial = join(folder, '.killed.keyloom-partial');
  writeFileSync(partial, 'half');
  const aMinuteAgo = new Date(Date.now() - 60_000);
  utimesSync(partial, aMinuteAgo, aMinuteAgo);
  const handle = await open(partial);
  const writing = vi.spyOn(Object.getPrototypeOf(handle), 'writev').mockRejectedValueOnce(diskFull());
  onTestFinished(() => writing.mockRestore());
  await handle.close();
  await expect((await openStore(folder)).put('object', Buffer.from('whole'))).rejects.toThrow('the disk is full');
  expect(existsSync(partial)).toBe(false);
});
