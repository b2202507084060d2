import { actor, job, value } from 'keyloom';
import { expect, onTestFinished, test, vi } from 'vitest';
import { Rows } from '../../src/state/rows.js';
import { DueIndex } from '../../src/timers/due-index.js';
import { EngineRig } from '../engine/engine-rig.js';
import { arraySource } from '../support/memory-connectors.js';

test('delayed messages from one handler to one key take a few look-ups each, also after a restart', async () => {
  const COUNT = 600;
  const seen: number[] = [];
  const target = actor('target', { handlers: { take: (_, n: number) => void seen.push(n) } });
  const sender = actor('sender', {
    handlers: {
      burst(ctx, from: number) {
        for (let n = from; n < from + COUNT; n++) ctx.send(target, 'one', { delay: 1000 }).take(n);
      },
    },
  });
  const rig = new EngineRig(job('delays', { actors: [sender, target], keyGroups: 1 }));
  const find = vi.spyOn(Rows.prototype, 'find');
  onTestFinished(() => find.mockRestore());
  for (const from of [0, COUNT]) {
    rig.send('sender', 'a', 'burst', from);
    await rig.settle();
    rig.restart();
  }
  expect(find.mock.calls.length).toBeLessThan(4 * 2 * COUNT);
  rig.now += 1000;
  await rig.settle();
  expect(seen).toEqual(Array.from({ length: 2 * COUNT }, (_, n) => n));
});

test('keys with many overdue timers are each taken from the index about once', async () => {
  const [KEYS, TIMERS] = [1000, 5];
  let fired = 0;
  const app = job('overdue', { keyGroups: 8 });
  app
    .source('in', arraySource<number>({}), { eventTime: { of: (at) => at } })
    .keyBy(String)
    .process('step', {
      state: { unused: value(0) },
      onRecord(ctx) {
        for (let at = 1; at <= TIMERS; at++) ctx.timers.set(`t${at}`, { eventTime: at });
      },
      onTimer() {
        fired++;
        rig.now++;
      },
    });
  const rig = new EngineRig(app);
  for (let key = 0; key < KEYS; key++) rig.send('step', String(key), '', key, { time: 0 });
  await rig.settle();

  const takeDue = vi.spyOn(DueIndex.prototype, 'takeDue');
  onTestFinished(() => takeDue.mockRestore());
  rig.tick('step', 100);
  await rig.settle();
  expect(fired).toBe(KEYS * TIMERS);
  expect(rig.outputWatermark('step')).toBe(100);
  expect(takeDue.mock.results.filter((result) => result.value).length).toBeLessThan(3 * KEYS);
});
