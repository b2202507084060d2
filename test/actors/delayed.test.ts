import { actor, aggregating, job, list, map, sum, value } from 'keyloom';
import { testJob } from 'keyloom/testing';
import { describe, expect, test } from 'vitest';
import { arraySink, arraySource } from '../support/memory-connectors.js';
import { stage } from '../support/running.js';

const cart = actor('cart', {
  state: {
    owner: value('nobody'),
    items: list<string>(),
    counts: map<string, number>(),
    total: aggregating(sum(Number)),
  },
  handlers: {
    fill(ctx) {
      ctx.state.owner.set('ann');
      for (let at = 0; at < 200; at++) {
        ctx.state.items.add(`item ${at}`);
        ctx.state.counts.set(`item ${at}`, at);
        ctx.state.total.add(at);
      }
      ctx.timers.set('sweep', { every: '1h' });
      ctx.send(cart, ctx.key, { delay: '10m' }).say('own');
    },
    close: (ctx) => ctx.clear(),
    reopen(ctx) {
      ctx.state.items.add('before');
      ctx.timers.set('before', { after: '1m' });
      ctx.clear();
      ctx.state.items.add(`after ${ctx.state.owner.get()}`);
      ctx.timers.set('after', { after: '1m' });
      ctx.send(cart, ctx.key, { delay: '2m' }).say('sent after');
    },
    closeInVain(ctx) {
      ctx.clear();
      throw new Error('Not now.');
    },
    say: (ctx, text: string) => ctx.emit(text),
    plan: (ctx, [key, text]: string[]) => ctx.send(cart, key!, { delay: '1h', name: 'reminder' }).say(text!),
    drop: (ctx, key: string) => ctx.cancelDelayed(cart, key, 'reminder'),
    misname: (ctx) => ctx.send(cart, 'k', { name: 'reminder' }).say('now'),
  },
  onTimer(ctx, timer) {
    ctx.emit(timer.name);
    if (timer.name === 'sweep') ctx.clear();
  },
  retry: { attempts: 1 },
});

describe.for([undefined, 1, 2])('with the crash seed %s', (crashSeed) => {
  test('ctx.clear leaves nothing of the key stored, and nothing fires', async () => {
    const run = testJob(cart, { crashSeed });
    await run.call(cart, 'k').fill();
    await run.send(cart, 'k', { delay: '5m' }).say('foreign');
    await run.call(cart, 'k').close();
    expect(run.storedFields).toBe(0);
    await run.advanceTime('1d');
    expect(run.output('output')).toEqual([]);
  });

  test('it keeps what the handler does afterwards, and does nothing if the handler fails', async () => {
    const run = testJob(cart, { crashSeed });
    await run.call(cart, 'k').fill();
    await expect(run.call(cart, 'k').closeInVain()).rejects.toThrow('Not now.');
    expect((await run.state(cart, 'k')).items).toHaveLength(200);
    await run.call(cart, 'k').reopen();
    await run.advanceTime('1d');
    expect(await run.state(cart, 'k')).toEqual({
      owner: 'nobody',
      items: ['after nobody'],
      counts: new Map(),
      total: 0,
    });
    expect(run.output('output')).toEqual(['after', 'sent after']);
  });

  test('a repeating timer that clears its key does not come back', async () => {
    const run = testJob(cart, { crashSeed });
    await run.call(cart, 'k').fill();
    await run.advanceTime('1d');
    expect([run.output('output'), run.storedFields]).toEqual([['own', 'sweep'], 0]);
  });

  test("it cancels the key's message to itself that is still on its way", async () => {
    const app = job('carts', { actors: [cart], keyGroups: 1 });
    const keys = app.source('in', arraySource<string>({})).keyBy(() => 'k');
    keys.sendTo(cart, 'fill');
    keys.sendTo(cart, 'close');
    app.outputOf(cart).sink('out', arraySink());
    const run = testJob(app, { crashSeed });
    await run.push('in', ['once']);
    await run.advanceTime('1d');
    expect([run.output('out'), run.storedFields]).toEqual([[], 0]);
  });

  test('a named delayed message is replaced by the next of its name, and can be cancelled', async () => {
    const run = testJob(cart, { crashSeed });
    for (const plan of [
      ['a', 'first for a'],
      ['a', 'second for a'],
      ['b', 'for b'],
      ['c', 'for c'],
    ])
      await run.call(cart, 'planner').plan(plan);
    await run.call(cart, 'planner').drop('b');
    expect([await run.cancelDelayed(cart, 'c', 'reminder'), await run.cancelDelayed(cart, 'c', 'reminder')]).toEqual([
      true,
      false,
    ]);
    await run.advanceTime('1d');
    expect([run.output('output'), run.storedFields]).toEqual([['second for a'], 0]);
  });
});

test('ctx.clear also removes state that the code no longer reads in that version', async () => {
  const versioned = (version) =>
    actor('profile', {
      state: { name: value('', version === 1 ? {} : { version, migrate: (old: string) => `${old}!` }) },
      handlers: { set: (ctx) => ctx.state.name.set('ann'), close: (ctx) => ctx.clear() },
    });
  const run = testJob(versioned(1));
  await run.call(versioned(1), 'k').set();
  await run.upgrade(versioned(2));
  await run.call(versioned(2), 'k').close();
  expect(run.storedFields).toBe(0);
});

test('a name needs a delay, and must be text', async () => {
  const run = testJob(cart);
  await expect(run.call(cart, 'k').misname()).rejects.toMatchObject({ code: 'invalid-delay' });
  await expect(run.send(cart, 'k', { delay: 1, name: '' }).say('x')).rejects.toThrow(/name of a delayed message/);
});

test('the caller of a cancelled message is told, by another worker than the one that stored it', async () => {
  const app = job('carts', { actors: [cart], keyGroups: 2 });
  const s = await stage();
  const first = await s.start(app);
  const client = await s.connect(app);
  const calling = client
    .call(cart, 'k', { delay: '1h', name: 'later' })
    .say('x')
    .catch((error) => error.code);
  await client.call(cart, 'k').say('now');
  await first.stop();
  await s.start(app);
  expect(await client.cancelDelayed(cart, 'k', 'later')).toBe(true);
  expect([await calling, (await client.inspect('cart', 'k')).found]).toEqual(['cancelled', false]);
});
