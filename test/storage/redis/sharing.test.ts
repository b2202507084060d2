import { expect, onTestFinished, test } from 'vitest';
import { stage } from '../../support/running.js';
import { startS3 } from '../../support/s3.js';
import { openLedger } from './ledger.js';

test('jobs whose names begin alike share a Redis and a bucket, and one that starts afresh leaves the others whole', async () => {
  const s3 = await startS3();
  onTestFinished(s3.stop);
  const s = await stage();
  const options = { checkpoints: s3.url, s3: s3.options, shards: 2 };
  const ledgers = await Promise.all(['bank', 'bank.1', 'bank-eu'].map((name) => openLedger(s, name, options)));
  // Only checkpoints hold these transfers, since no source can give them again.
  for (const [at, ledger] of ledgers.entries()) await Promise.all(Array.from({ length: 10 + at }, () => ledger.send()));
  await Promise.all(ledgers.map((ledger) => ledger.expectExactBooks()));

  const [first, ...others] = ledgers;
  await first!.workers[0]!.stop();
  const fresh = await openLedger(s, 'bank', { ...options, fresh: true });
  await fresh.send();
  await Promise.all([fresh, ...others].map((ledger) => ledger.expectExactBooks()));
  expect(s.logged.filter((line) => /joins the job again|lacks data/.test(line))).toEqual([]);

  await s.redis.command('FLUSHALL');
  for (const ledger of [fresh, ...others]) {
    await ledger.progress();
    await ledger.expectExactBooks();
    expect(ledger.restores()).toBeGreaterThan(0);
  }
});
