import { type TestJob, testJob } from 'keyloom/testing';
import { describe, expect, test } from 'vitest';
import app, { order, stock } from '../../examples/orders/job.js';
import { expectExampleToMatchReadme } from './run-example.js';

describe.for([undefined, 1, 2])('with the crash seed %s', (crashSeed) => {
  /** A shop whose last two lamps the order 'a' has reserved. */
  async function shop(): Promise<TestJob> {
    const run = testJob(app, { crashSeed });
    await run.call(stock, 'lamp').add(2);
    await run.call(order, 'a').place({ item: 'lamp', quantity: 2 });
    expect(run.takeOutput('events')).toEqual(['a is reserving', 'a is unpaid']);
    return run;
  }

  test('an unpaid order holds its stock for 15 minutes, and cannot be paid after that', async () => {
    const run = await shop();
    await run.advanceTime(15 * 60_000 - 1);
    await run.call(order, 'b').place({ item: 'lamp', quantity: 1 });
    await run.advanceTime(1);
    expect(run.takeOutput('events')).toEqual(['b is reserving', 'b is sold-out', 'a is expired']);
    expect(await run.state(stock, 'lamp')).toEqual({ available: 2 });
    await expect(run.call(order, 'a').pay()).rejects.toMatchObject({ code: 'wrong-status' });
  });

  test('a paid order is overdue after two days, and can still ship', async () => {
    const run = await shop();
    await run.call(order, 'a').pay();
    await run.advanceTime('5d');
    await run.call(order, 'a').ship();
    await run.advanceTime('30d');
    expect(run.takeOutput('events')).toEqual(['a is paid', 'a is overdue', 'a is shipped']);
    expect(await run.state(stock, 'lamp')).toEqual({ available: 0 });
    expect(run.deadLetters()).toEqual([]);
  });

  test('an order cannot be placed twice, or for a negative quantity', async () => {
    const run = await shop();
    await expect(run.call(order, 'a').place({ item: 'lamp', quantity: 1 })).rejects.toThrow('a is unpaid');
    await expect(run.call(order, 'b').place({ item: 'lamp', quantity: -1 })).rejects.toThrow('whole number');
    expect(await run.state(stock, 'lamp')).toEqual({ available: 0 });
  });
});

test('the command prints what the README shows', () => expectExampleToMatchReadme('orders'));
