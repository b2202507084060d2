import { actor, job, list, TerminalError, value } from 'keyloom';
import { testJob } from 'keyloom/testing';
import { describe, expect, test } from 'vitest';
import * as z from 'zod';
import { arraySink, arraySource } from '../support/memory-connectors.js';
import { stage } from '../support/running.js';
import { until } from '../support/until.js';

const never = () => new Promise<void>(() => {});

function payments() {
  const order = actor('order', {
    state: { cancelled: list<string>() },
    handlers: { cancel: (ctx, reason: string) => ctx.state.cancelled.add(reason) },
  });
  const payment = actor('payment', {
    state: { status: value('new'), log: list<string>() },
    retry: { attempts: 3, delay: '1s' },
    timeout: '5s',
    inputs: { checked: z.number() },
    handlers: {
      charge(ctx, input: { how: string }) {
        ctx.state.status.set('charged');
        const { how } = input;
        input.how = 'changed in place';
        if (how === 'hang') return never();
        throw how === 'decline' ? new TerminalError('Declined.', { code: 'declined' }) : new Error(how);
      },
      checked: (_ctx, _cents: number) => {},
      note: (ctx, text: string) => ctx.state.log.add(text),
      remind: (ctx) => ctx.timers.set('tick', { every: '1h' }),
    },
    onTimer() {
      throw new Error('No tick.');
    },
    onFailure(ctx, failure) {
      ctx.state.log.add(`failed while ${ctx.state.status.get()}`);
      ctx.emit({ ...failure, error: { ...failure.error, stack: undefined } });
      ctx.send(order, ctx.key).cancel(failure.error.message);
      if (failure.error.message === 'twice') throw new Error('No compensation.');
      if (failure.error.message === 'stuck') return never();
    },
  });
  const app = job('pay', { actors: [order, payment], keyGroups: 2 });
  app.outputOf(payment).sink('out', arraySink());
  return { app, order, payment };
}

describe.for([undefined, 1, 2])('with the crash seed %s', (crashSeed) => {
  test('onFailure follows the last try, before later messages, with effects of its own and no dead letter', async () => {
    const { app, order, payment } = payments();
    const run = testJob(app, { crashSeed });
    await run.send(payment, 'p').charge({ how: 'Down.' });
    await run.send(payment, 'p').note('next');
    expect(run.output('out')).toEqual([]);
    await run.advanceTime('1m');
    expect(run.output('out')).toEqual([
      {
        handler: 'charge',
        input: { how: 'Down.' },
        error: { name: 'Error', message: 'Down.' },
        terminal: false,
        attempts: 3,
      },
    ]);
    expect(await run.state(payment, 'p')).toEqual({ status: 'new', log: ['failed while new', 'next'] });
    expect(await run.state(order, 'p')).toEqual({ cancelled: ['Down.'] });
    expect(run.deadLetters()).toEqual([]);
  });

  test('a caller gets the error of the last try, and its repeat gets it again without a second onFailure', async () => {
    const { app, payment } = payments();
    const run = testJob(app, { crashSeed });
    for (let round = 0; round < 2; round++) {
      const calling = run.call(payment, 'p', { idempotencyKey: 'once' }).charge({ how: 'decline' });
      await expect(calling).rejects.toBeInstanceOf(TerminalError);
      await expect(calling).rejects.toMatchObject({ code: 'declined' });
    }
    expect(run.output('out')).toMatchObject([{ terminal: true, attempts: 1 }]);
  });

  test('a repeating timer fails into onFailure each time, and goes on', async () => {
    const { app, payment } = payments();
    const run = testJob(app, { crashSeed });
    await run.send(payment, 'p').remind();
    await run.advanceTime('150m');
    const timerAt = (time) => ({ handler: undefined, timer: { name: 'tick', time, kind: 'processing-time' } });
    expect(run.output('out')).toMatchObject([timerAt(3_600_000), timerAt(7_200_000)]);
  });

  test('if onFailure throws, it leaves no trace, and the dead letter has both errors', async () => {
    const { app, payment } = payments();
    const run = testJob(app, { crashSeed });
    await expect(run.call(payment, 'p').charge({ how: 'twice' })).rejects.toThrow('twice');
    expect(run.deadLetters()).toMatchObject([
      {
        value: { how: 'twice' },
        attempts: 3,
        retryable: true,
        error: { message: 'onFailure failed: No compensation.', cause: { message: 'twice' } },
      },
    ]);
    expect([run.output('out'), (await run.state(payment, 'p')).log]).toEqual([[], []]);
  });
});

test('a handler that hangs is compensated, and an onFailure that hangs makes a dead letter', async () => {
  const { app, order, payment } = payments();
  const run = testJob(app, { patience: 5 });
  await expect(run.call(payment, 'p').charge({ how: 'hang' })).rejects.toMatchObject({ name: 'TimeoutError' });
  expect((await run.state(order, 'p')).cancelled).toEqual(['The handler did not finish within 5000 ms.']);
  await expect(run.call(payment, 'q').charge({ how: 'stuck' })).rejects.toThrow('stuck');
  expect(run.deadLetters()).toMatchObject([{ key: 'q', error: { message: expect.stringMatching(/onFailure.*5000/) } }]);
});

test('input that a schema refuses is a dead letter, since no handler has run', async () => {
  const { app, payment } = payments();
  const run = testJob(app);
  await run.send(payment, 'p').checked('ten' as never);
  expect([run.output('out'), run.deadLetters()]).toMatchObject([[], [{ error: { code: 'invalid-input' } }]]);
});

test('the onFailure of a step is told which handler failed', async () => {
  const app = job('steps');
  const keyed = (id) => app.source(id, arraySource<string>({})).keyBy(() => 'k');
  const refuse = () => {
    throw new TerminalError('No.');
  };
  const onFailure = (ctx, { handler, input }) => ctx.emit(`${handler} ${input}`);
  const one = keyed('one').process('single', { onRecord: refuse, onFailure });
  const two = keyed('left').connect(keyed('right')).process('both', { onLeft: refuse, onRight: refuse, onFailure });
  one.union(two).sink('out', arraySink());
  const run = testJob(app);
  for (const source of ['one', 'right', 'left']) await run.push(source, [source]);
  expect(run.output('out')).toEqual(['onRecord one', 'onRight right', 'onLeft left']);
});

test('a worker that takes over during onFailure runs that again, and not the handler', async () => {
  const calls = { handler: 0, onFailure: [] as string[] };
  let messageId = '';
  const flaky = actor('flaky', {
    state: { compensated: value(0) },
    retry: { attempts: 1 },
    handlers: {
      go(ctx) {
        calls.handler++;
        messageId = ctx.messageId;
        throw new Error('Down.');
      },
    },
    async onFailure(ctx) {
      if (calls.onFailure.push(ctx.messageId) === 1) await never();
      ctx.state.compensated.update((n) => n + 1);
    },
  });
  const app = job('flaky', { actors: [flaky], keyGroups: 2 });
  const s = await stage();
  const first = await s.start(app);
  const client = await s.connect(app);
  const calling = client.call(flaky, 'k').go().catch(String);
  await until(() => calls.onFailure.length === 1, 'onFailure to start');
  await first.stop({ timeout: 100 });
  await s.start(app);
  expect(await calling).toBe('Error: Down.');
  expect([calls, await client.state(flaky, 'k')]).toEqual([
    { handler: 1, onFailure: [messageId, messageId] },
    { compensated: 1 },
  ]);
});
