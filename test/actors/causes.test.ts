import { actor, TerminalError } from 'keyloom';
import { testJob } from 'keyloom/testing';
import { expect, test } from 'vitest';
import { type ErrorReport, reportOf, withCauses } from '../../src/base/describe.js';

const refused = Object.assign(new Error('connect ECONNREFUSED'), { code: 'ECONNREFUSED' });
const shop = actor('shop', {
  retry: { attempts: 1 },
  handlers: {
    fetch() {
      throw new TypeError('fetch failed', { cause: new Error('no socket', { cause: refused }) });
    },
    refuse() {
      throw new TerminalError('Declined.', { code: 'declined', cause: { status: 402 } });
    },
  },
});

test("a dead letter and a caller's error both have the chain of causes", async () => {
  const run = testJob(shop);
  const chain = {
    name: 'TypeError',
    cause: { message: 'no socket', cause: { code: 'ECONNREFUSED', stack: refused.stack!.slice(0, 2048) } },
  };
  const error = await run
    .call(shop, 'k')
    .fetch()
    .catch((thrown) => thrown);
  expect(error).toMatchObject(chain);
  expect(error.cause.cause).toBeInstanceOf(Error);
  expect(run.deadLetters()).toMatchObject([{ error: chain }]);
  await expect(run.call(shop, 'k').refuse()).rejects.toMatchObject({
    name: 'TerminalError',
    code: 'declined',
    cause: { message: '{ status: 402 }' },
  });
});

test('a chain is cut after five causes, and each is kept short', () => {
  const long = Array.from({ length: 50 }).reduce((cause) => new Error('x'.repeat(100_000), { cause }), undefined);
  const lengths: number[] = [];
  for (let link: ErrorReport | undefined = reportOf(long); link; link = link.cause) lengths.push(link.message.length);
  expect(lengths).toEqual([16_385, 2049, 2049, 2049, 2049, 2049]);
});

test('one line names each cause that the message does not already quote', () => {
  const quoting = new Error('lookup: timed out', { cause: new Error('timed out', { cause: refused }) });
  expect(withCauses(reportOf(quoting))).toBe('Error: lookup: timed out; caused by Error: connect ECONNREFUSED');
});
