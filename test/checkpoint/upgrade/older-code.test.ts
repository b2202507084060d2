import { type Actor, actor, job, list, value } from 'keyloom';
import { testJob } from 'keyloom/testing';
import { expect, test } from 'vitest';
import type { Simulation } from '../../../src/testing/simulation.js';

const older = actor('subject', {
  state: { n: value(0) },
  handlers: { add: (ctx) => ctx.state.n.update((n) => n + 1), clear: (ctx) => ctx.state.n.clear() },
});
const newer = actor('subject', {
  state: { n: value(0), recent: list<number>({ ttl: '1h' }) },
  handlers: {
    note: (ctx) => ctx.state.recent.add(1),
    remind: (ctx) => ctx.timers.set('later', { after: '1m' }),
  },
  onTimer() {},
});
const added = actor('added', {
  state: { fired: value(false) },
  handlers: { remind: (ctx) => ctx.timers.set('once', { after: '1m' }) },
  onTimer: (ctx) => ctx.state.fired.set(true),
});

/** The newer code runs first. `moveTo` hands the key group to other code unchecked, as a rolling upgrade does. */
function sideBySide() {
  const jobOf = (actors: Actor[]) => job('mixed', { actors, keyGroups: 1 });
  const run = testJob(jobOf([newer, added]));
  const simulation: Simulation = Reflect.get(run, 'simulation');
  async function moveTo(...actors: Actor[]): Promise<void> {
    simulation.upgrade(jobOf(actors).plan());
    await run.settle();
  }
  return { run, moveTo };
}

test('older code keeps state that it does not declare, and that state still expires afterwards', async () => {
  const { run, moveTo } = sideBySide();
  await run.call(newer, 'k').note();
  await moveTo(older);
  await run.call(older, 'k').add();
  await run.call(older, 'k').clear();
  await moveTo(newer);
  expect(await run.state(newer, 'k')).toEqual({ n: 0, recent: [1] });
  await moveTo(older);
  await run.advanceTime('2h');
  await moveTo(newer);
  await run.advanceTime('2m');
  expect(run.storedFields).toBe(0);
});

test('timers that older code cannot run wait, ahead of later messages', async () => {
  const { run, moveTo } = sideBySide();
  await run.call(newer, 'k').remind();
  await run.call(added, 'k').remind();
  await moveTo(older);
  await run.call(older, 'k').add();
  await run.advanceTime('5m');
  await run.send(older, 'k').add();
  expect(await run.state(older, 'k')).toEqual({ n: 1 });
  const both = actor('subject', {
    state: { n: value(0) },
    handlers: { add: (ctx) => ctx.state.n.update((n) => n + 1) },
    onTimer: (ctx) => ctx.state.n.update((n) => 10 * n),
  });
  await moveTo(both, added);
  expect([await run.state(both, 'k'), await run.state(added, 'k')]).toEqual([{ n: 11 }, { fired: true }]);
  expect(run.deadLetters()).toEqual([]);
});
