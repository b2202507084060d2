import { actor, job, list, type Schedule, TerminalError, value } from 'keyloom';
import { testJob } from 'keyloom/testing';
import { describe, expect, test, vi } from 'vitest';
import { Archive } from '../../src/checkpoint/archive.js';
import { catalogOf } from '../../src/checkpoint/savepoints/catalog.js';
import { exportImage } from '../../src/checkpoint/savepoints/export.js';
import { openStore } from '../../src/checkpoint/stores/open-store.js';
import { stage } from '../support/running.js';
import { until } from '../support/until.js';

const HOUR = 3_600_000;

const report = actor('report', {
  state: { fired: list<number>(), failsUntil: value(0) },
  retry: { attempts: 2, delay: 10 },
  handlers: {
    set: (ctx, schedule: Schedule) => ctx.timers.set('report', schedule),
    cancel: (ctx) => ctx.timers.cancel('report'),
    failUntil: (ctx, time: number) => ctx.state.failsUntil.set(time),
  },
  onTimer(ctx, timer) {
    if (timer.time <= ctx.state.failsUntil.get()) throw new Error('The printer is jammed.');
    ctx.state.fired.add(timer.time);
  },
});

describe.for([undefined, 1, 2])('in memory, with the crash seed %s', (crashSeed) => {
  test('a cron timer follows its zone through a clock change, until it is cancelled', async () => {
    const t = testJob(report, { now: '2025-03-28T12:00:00Z', crashSeed });
    await t.send(report, 'k').set({ cron: '30 2 * * *', zone: 'Europe/Berlin' });
    await t.advanceTime('3d');
    await t.send(report, 'k').cancel();
    await t.advanceTime('3d');
    const expected = ['2025-03-29T01:30Z', '2025-03-30T01:00Z', '2025-03-31T00:30Z'];
    expect((await t.state(report, 'k')).fired).toEqual(expected.map(Date.parse));
  });

  test('a firing that becomes a dead letter does not end the schedule', async () => {
    const t = testJob(report, { crashSeed });
    await t.send(report, 'k').failUntil(2 * HOUR);
    await t.send(report, 'k').set({ cron: '@hourly' });
    await t.advanceTime('4h');
    expect(t.deadLetters()).toMatchObject([{ timer: 'report' }, { timer: 'report' }]);
    expect((await t.state(report, 'k')).fired).toEqual([3 * HOUR, 4 * HOUR]);
  });

  test('nor does one that goes to onFailure, even if that fails too', async () => {
    const failing = actor('failing', {
      state: { failed: list<number>() },
      handlers: { set: (ctx) => ctx.timers.set('report', { cron: '0 * * * *' }) },
      onTimer() {
        throw new TerminalError('No.');
      },
      onFailure(ctx, { timer }) {
        if (timer!.time === 2 * HOUR) throw new TerminalError('Nor this.');
        ctx.state.failed.add(timer!.time);
      },
    });
    const t = testJob(failing, { crashSeed });
    await t.send(failing, 'k').set();
    await t.advanceTime('3h');
    expect((await t.state(failing, 'k')).failed).toEqual([HOUR, 3 * HOUR]);
    expect(t.deadLetters()).toHaveLength(1);
  });

  test('nor does one that is skipped', async () => {
    const stubborn = actor('stubborn', {
      state: { fired: list<number>() },
      retry: { attempts: Infinity, delay: '10m' },
      handlers: { set: (ctx) => ctx.timers.set('report', { cron: '0 * * * *' }) },
      onTimer(ctx, { time }) {
        if (time === HOUR) throw new Error('Not yet.');
        ctx.state.fired.add(time);
      },
    });
    const t = testJob(stubborn, { crashSeed });
    await t.send(stubborn, 'k').set();
    await t.advanceTime('150m');
    expect(await t.skip(stubborn, 'k')).toBe(true);
    await t.advanceTime('90m');
    expect((await t.state(stubborn, 'k')).fired).toEqual([3 * HOUR, 4 * HOUR]);
  });

  test('missed firings are made up once', async () => {
    const t = testJob(report, { crashSeed });
    await t.send(report, 'k').set({ cron: '0 * * * *' });
    await t.pause(report, 'k');
    await t.advanceTime('330m');
    await t.resume(report, 'k');
    await t.advanceTime('30m');
    expect((await t.state(report, 'k')).fired).toEqual([HOUR, 6 * HOUR]);
  });

  test('a message that has waited past a firing does not drop it by setting the timer again', async () => {
    const t = testJob(report, { crashSeed });
    await t.send(report, 'k').set({ cron: '0 * * * *' });
    await t.pause(report, 'k');
    await t.send(report, 'k').set({ cron: '0 * * * *' });
    await t.advanceTime('90m');
    await t.resume(report, 'k');
    expect((await t.state(report, 'k')).fired).toEqual([HOUR]);
  });

  test('setting it with every message neither moves nor repeats a firing', async () => {
    const t = testJob(report, { crashSeed });
    for (let message = 0; message < 6; message++) {
      await t.send(report, 'k').set({ cron: '0 * * * *' });
      await t.advanceTime('20m');
    }
    expect((await t.state(report, 'k')).fired).toEqual([HOUR, 2 * HOUR]);
  });
});

test("the zone is UTC by default, whatever the machine's is", async () => {
  vi.stubEnv('TZ', 'Asia/Tokyo');
  const t = testJob(report);
  await t.send(report, 'k').set({ cron: '0 5 * * *' });
  await t.advanceTime('1d');
  expect((await t.state(report, 'k')).fired).toEqual([5 * HOUR]);
});

test.for([
  [{ cron: '0 3 * *' }, 'give minute, hour, day of month, month and day of week'],
  [{ cron: '0 0 3 * * * 2030' }, 'give minute, hour'],
  [{ cron: '2030-01-01T00:00:00' }, 'give minute, hour'],
  [{ cron: '@reboot' }, 'one of @hourly'],
  [{ cron: '0 24 * * *' }, "its hour field is '24' (Invalid value for hour: 24)"],
  [{ cron: '*/0 * * * *' }, "its minute field is '*/0'"],
  [{ cron: '0 0 * * FUNDAY' }, "'FUNDAY' (contains illegal characters)"],
  [{ cron: `${'1,'.repeat(200)}1 * * * *` }, 'longer than 256 characters'],
  [{ cron: '0 0 30 2 *' }, "Its cron is '0 0 30 2 *', which matches no date."],
  [{ cron: 5 }, 'Its cron is 5, but it must be text.'],
  [{ cron: '@daily', zone: 'Europe/Berln' }, "Its zone is 'Europe/Berln', which is not a time zone"],
  [{ cron: '@daily', zone: null }, 'Its zone is null'],
  [{ cron: '@daily', every: '1d' }, 'A cron takes only a zone'],
  [{ every: '1d', zone: 'UTC' }, 'Only a cron takes a zone'],
] as const)('the schedule %j is refused where it is set', async ([schedule, reason]) => {
  const setting = testJob(report)
    .call(report, 'k')
    .set(schedule as Schedule);
  await expect(setting).rejects.toMatchObject({ code: 'invalid-timer', message: expect.stringContaining(reason) });
});

test('on Redis, a schedule outlives a failed firing and a restart, and a savepoint shows it', async () => {
  const s = await stage();
  const app = job('reports', { actors: [report] });
  const worker = await s.start(app);
  const client = await s.connect(app);
  await client.call(report, 'k').failUntil(Infinity);
  await client.call(report, 'k').set({ cron: '* * * * * *', zone: 'Asia/Kathmandu' });
  await until(async () => (await client.deadLetters()).length > 0, 'a failed firing');
  await worker.stop();
  await client.send(report, 'k').failUntil(0);
  await client.send(report, 'k', { delay: '1d', name: 'end' }).cancel();
  await s.start(app);
  const fired = await until(async () => {
    const { fired } = await client.state(report, 'k');
    return fired.length >= 2 && fired;
  }, 'two more firings');
  expect(fired.map((time) => time % 1000)).toEqual(fired.map(() => 0));

  const { name } = await client.savepoint();
  const catalog = await catalogOf(new Archive(await openStore(s.checkpoints), app.name));
  const { image } = await catalog.find((snapshot) => snapshot.name === name)!.open();
  const timers = [];
  for await (const line of exportImage(image)) if (line.type === 'state') timers.push(...(line.timers as object[]));
  expect(timers).toHaveLength(2);
  expect(timers).toEqual(
    expect.arrayContaining([
      expect.objectContaining({ name: 'report', cron: '* * * * * *', zone: 'Asia/Kathmandu' }),
      expect.objectContaining({ name: 'end', message: expect.objectContaining({ handler: 'cancel' }) }),
    ]),
  );
});
