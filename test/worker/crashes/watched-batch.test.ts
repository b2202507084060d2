import { expect, test } from 'vitest';
import type { SinkBatch } from '../../../src/streams/sink.js';
import type { SessionWatch } from '../../../src/worker/crashes/session-watch.js';
import { watchedWrite } from '../../../src/worker/crashes/watched-batch.js';

test('records that are handed over one by one after a crash keep their own headers', async () => {
  const history = { hasCrashIn: () => true, crashedCallsIn: () => [], deathsNaming: () => [] };
  const watch = { history, pulse() {}, onRunning() {} } as unknown as SessionWatch;
  const headers = [{ tenant: 'acme' }, undefined, { tenant: 'globex' }];
  async function* chunks() {
    yield { records: ['a', 'b', 'c'], times: [], idOf: String, headersOf: (at: number) => headers[at] };
  }
  const batch: SinkBatch<unknown> = { chunks: chunks(), position: 'p', reject() {} };
  const seen: unknown[] = [];
  await watchedWrite(watch, { task: 'sink:out:0', step: 'out', name: 'the sink' }, batch, async (given) => {
    for await (const chunk of given.chunks) seen.push(chunk.headersOf?.(0));
  });
  expect(seen).toEqual(headers);
});
