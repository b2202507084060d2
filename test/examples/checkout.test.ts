import { type TestJob, testJob } from 'keyloom/testing';
import { describe, expect, test } from 'vitest';
import app, { order, services, stock } from '../../examples/checkout/job.js';
import { provider } from '../../examples/checkout/provider.js';
import { expectExampleToMatchReadme } from './run-example.js';

const refunded = (): string[] => Array.from(provider.refunds.values(), ({ charge }) => charge);

describe.for([undefined, 1, 2])('with the crash seed %s', (crashSeed) => {
  /** A shop whose last two lamps the order 'a' has reserved. */
  async function shop(): Promise<TestJob> {
    provider.refunds.clear();
    provider.tried.clear();
    const run = testJob(app, { crashSeed, services, patience: 5 });
    await run.call(stock, 'lamp').add(2);
    await run.call(order, 'a').place({ item: 'lamp', quantity: 2 });
    expect(run.takeOutput('events')).toEqual(['a is reserving', 'a is unpaid']);
    return run;
  }

  test('an unpaid order holds its stock for 15 minutes, and a later payment is refunded once', async () => {
    const run = await shop();
    await run.advanceTime(15 * 60_000 - 1);
    await run.call(order, 'b').place({ item: 'lamp', quantity: 1 });
    await run.advanceTime(1);
    expect(run.takeOutput('events')).toEqual(['b is reserving', 'b is sold-out', 'a is expired']);
    expect(await run.state(stock, 'lamp')).toEqual({ available: 2 });

    await run.call(order, 'a').paid('late');
    await run.call(order, 'a').paid('late');
    await run.advanceTime('1m');
    expect(run.takeOutput('events')).toEqual(['late is refunded']);
    expect(refunded()).toEqual(['late']);
  });

  test('a paid order that has not shipped after two days is cancelled and refunded', async () => {
    const run = await shop();
    await run.call(order, 'a').paid('c');
    await run.advanceTime('3d');
    expect(run.takeOutput('events')).toEqual(['a is paid', 'a is cancelled', 'c is refunded']);
    expect(refunded()).toEqual(['c']);
    expect(await run.state(stock, 'lamp')).toEqual({ available: 2 });
    await expect(run.call(order, 'a').ship()).rejects.toMatchObject({ code: 'wrong-status' });
  });

  test('a shipped order keeps its charge however often it hears of it, and refunds a second one', async () => {
    const run = await shop();
    for (const charge of ['c', 'c', 'second']) await run.call(order, 'a').paid(charge);
    await run.call(order, 'a').ship();
    await run.advanceTime('30d');
    expect(refunded()).toEqual(['second']);
    expect(await run.state(stock, 'lamp')).toEqual({ available: 0 });
    expect(run.deadLetters()).toEqual([]);
  });

  test.for([
    ['hangs', ['a is paying', 'a is failed', 'a is refunded'], 2],
    ['declined', ['a is paying', 'a is failed'], 2],
    ['good', ['a is paying', 'a is paid'], 0],
  ] as const)('a payment with the card %s gives %j', async ([card, events, available]) => {
    const run = await shop();
    await run.call(order, 'a').pay(card);
    await run.advanceTime('1h');
    expect([run.takeOutput('events'), await run.state(stock, 'lamp')]).toEqual([events, { available }]);
    expect(run.deadLetters()).toEqual([]);
  });

  test('an order cannot be placed twice, or for a negative quantity', async () => {
    const run = await shop();
    await expect(run.call(order, 'a').place({ item: 'lamp', quantity: 1 })).rejects.toThrow('a is unpaid');
    await expect(run.call(order, 'b').place({ item: 'lamp', quantity: -1 })).rejects.toThrow('whole number');
    expect(await run.state(stock, 'lamp')).toEqual({ available: 0 });
  });
});

test('the command prints what the README shows', () => expectExampleToMatchReadme('checkout'));
