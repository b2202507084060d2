import { fileSource, type Source } from 'keyloom';
import { expect, onTestFinished, test } from 'vitest';
import { encode } from '../../src/base/encoding/codec.js';
import { splitTask } from '../../src/dispatcher/tasks.js';
import { decodeAssignment } from '../../src/storage/redis/assignment.js';
import { decodeSplitPosition, encodeSplitPosition } from '../../src/streams/split-position.js';
import type { DecisionWriter } from '../../src/worker/coordinator/decision-writer.js';
import type { Positions } from '../../src/worker/coordinator/positions.js';
import { SUMMARY_SPLIT } from '../../src/worker/coordinator/retired-splits.js';
import { SplitList } from '../../src/worker/coordinator/split-list.js';
import type { Survey } from '../../src/worker/coordinator/survey.js';
import type { SessionScope } from '../../src/worker/scope/scope.js';

/** A new coordinator's list for a followed folder whose files have all been forgotten since the last checkpoint. */
function afterForgetting() {
  const names: string[] = [];
  const source: Source<unknown> = { ...fileSource('.', { follow: true }), splits: async () => names };
  const node = { id: 'in', source, restart: { attempts: 1 } };
  const stop = new AbortController();
  onTestFinished(() => stop.abort());
  const scope = {
    format: 2,
    plan: { name: 'spool', checkpoint: {}, sources: new Map([['in', node]]) },
    metrics: { sources: new Map([['in', { list: (look: () => unknown) => look() }]]) },
  } as unknown as SessionScope;
  const writer = { isPastCut: false, editPositions: async () => {} } as unknown as DecisionWriter;
  const summary = encodeSplitPosition({ reader: undefined, records: 0, watermark: 5, status: 'done', era: 1 });
  const list = new SplitList(scope, writer, {
    splits: encode(new Map([['in', new Map()]])),
    released: undefined,
    assignment: decodeAssignment(undefined),
    positions: { byShard: [new Map([[splitTask('in', SUMMARY_SPLIT), summary]])] } as unknown as Positions,
  });
  const splitAt = () => decodeSplitPosition(undefined);
  return {
    writer,
    list,
    async find(...found: string[]): Promise<void> {
      names.push(...found);
      await list.list(scope.plan.sources.get('in')!, stop.signal, () => {});
      await list.update({ splitAt, records: [] } as unknown as Survey, new Map());
    },
    holdsWatermark: (): boolean =>
      list
        .channels(splitAt)
        .get('in')!
        .some(({ status }) => status === 'unknown'),
  };
}

test('a source whose splits have all retired holds the watermark until a new coordinator has listed it', async () => {
  const { find, holdsWatermark } = afterForgetting();
  expect(holdsWatermark()).toBe(true);
  await find();
  expect(holdsWatermark()).toBe(false);
});

test('a new split that has to wait for a checkpoint to end holds the watermark meanwhile', async () => {
  const { writer, list, find, holdsWatermark } = afterForgetting();
  await find();
  writer.isPastCut = true;
  await find();
  expect(holdsWatermark()).toBe(false);
  await find('new.txt');
  expect(list.of('in')!.known.size).toBe(0);
  expect(holdsWatermark()).toBe(true);
});
