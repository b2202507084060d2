import { Redis } from 'ioredis';
import { expect, onTestFinished, test } from 'vitest';
import { openLedger } from '../storage/redis/ledger.js';
import { stage } from '../support/running.js';
import { until } from '../support/until.js';
import { ReplyCutter } from './probe.js';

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
