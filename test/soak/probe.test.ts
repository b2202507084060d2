import { Redis } from 'ioredis';
import { expect, onTestFinished, test } from 'vitest';
import { InvariantError, invariant } from '../../src/base/invariants.js';
import { openLedger } from '../storage/redis/ledger.js';
import { stage } from '../support/running.js';
import { until } from '../support/until.js';
import { ReplyCutter, watchInvariants } from './probe.js';

test.for(['commit', 'send', 'xread'] as const)('the reply to a real %s can be cut', async (command) => {
  const { sendCommand } = Redis.prototype;
  onTestFinished(() => {
    Redis.prototype.sendCommand = sendCommand;
  });
  const ledger = await openLedger(await stage(), 'cut');
  let cuts = 0;
  new ReplyCutter().arm(command, () => cuts++);
  await ledger.busyDuring(() => until(() => cuts > 0, 'the cut'));
  await ledger.expectExactBooks();
  expect(cuts).toBe(1);
});

test('a broken invariant is reported, even if its error is caught', () => {
  onTestFinished(() => void Object.setPrototypeOf(InvariantError, Error));
  const reported: string[] = [];
  watchInvariants(({ message }) => reported.push(message));
  expect(() => invariant(false, 'some-rule', () => 'some detail')).toThrow(InvariantError);
  expect(reported).toEqual([expect.stringContaining('"some-rule": some detail')]);
});
