import { expect, onTestFinished, test, vi } from 'vitest';
import { JobClock } from '../../../src/storage/redis/clock.js';

const HOUR_MS = 3_600_000;
const trueNow = Date.now;

function setMachineClock(byMs: number): void {
  const spy = vi.spyOn(Date, 'now').mockImplementation(() => trueNow() + byMs);
  onTestFinished(() => spy.mockRestore());
}

const hoursAhead = (clock: JobClock): number => Math.round((clock.now() - trueNow()) / HOUR_MS);

test.for([5, -5])("the job's clock is Redis's, and stays so when the machine's is set by %i hours", (hours) => {
  const clock = new JobClock();
  const askRedis = (askedAt = Date.now()): void => clock.observe(trueNow() + 2 * HOUR_MS, askedAt);
  askRedis();
  expect(hoursAhead(clock)).toBe(2);

  const askedBeforeJump = Date.now();
  setMachineClock(hours * HOUR_MS);
  expect(hoursAhead(clock)).toBe(2);
  askRedis(askedBeforeJump);
  expect(hoursAhead(clock)).toBe(2);
  askRedis();
  expect(hoursAhead(clock)).toBe(2);
});

test("the job's clock follows a Redis whose clock is behind, and a slow answer does not leave it ahead", () => {
  const clock = new JobClock();
  clock.observe(trueNow() - 3 * HOUR_MS, Date.now() - HOUR_MS);
  expect(hoursAhead(clock)).toBe(-3);
});
