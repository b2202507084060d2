import { expect, test } from 'vitest';
import { PendingRequest } from '../../src/client/pending-request.js';
import { ShardProducer } from '../../src/client/shard-producer.js';
import { decodeMessages } from '../../src/dispatcher/frame.js';
import { until } from '../support/until.js';

test('a request that its key releases does not join a batch that is in doubt', async () => {
  const stop = new AbortController();
  const appended: number[] = [];
  let isFull = true;
  let lateTry: number[] | undefined;
  const taken = new Set<number>();
  const link = {
    unanswered: 0,
    keys: { table: () => '' },
    call: async () => [isFull ? '2' : null],
    async run(_script, { serial, frames }) {
      const sequences = frames.flatMap(([, frame]) => decodeMessages(frame).map(({ sequence }) => sequence));
      const reply = (answer, fullKeys: unknown[] = []) => ({ answer, hasFullKeys: isFull, fullKeys });
      if (serial === 1) return reply('dropped', [{ field: 'a:full', hold: 2 }]);
      if (serial === 2 && !lateTry) {
        // The first try is delayed on a dropped connection, the second finds the job full, and then the first arrives.
        lateTry = sequences;
        link.unanswered++;
        isFull = false;
        await until(() => producer.forFullKeys.isEmpty, 'the release');
        appended.push(...lateTry!);
        taken.add(2);
        return reply('full');
      }
      if (taken.has(serial)) return reply('repeated');
      appended.push(...sequences);
      return reply('taken');
    },
  };
  const definition = { maxBacklogBytes: 1e6, keyGroups: 1 };
  const view = { link, shard: 0, history: '1', incarnation: '1', signal: stop.signal, awaitRunning: async () => {} };
  const producer = new ShardProducer('client', { ...view, job: { linkTo: () => link, definition } } as never);
  const requests = ['full', 'other'].map((key, at) => {
    const message = { route: { operator: 'a', input: 'run' }, key, origin: 0, sequence: at + 1 };
    return new PendingRequest(message as never, 1, false, { timeoutMs: 5000, onSettled() {} } as never);
  });
  producer.add(requests[0]!);
  await until(() => requests[0]!.waitsForKey, 'the hold');
  producer.add(requests[1]!);
  await Promise.all(requests.map(({ promise }) => promise));
  stop.abort();
  expect(appended.sort()).toEqual([1, 2]);
});
