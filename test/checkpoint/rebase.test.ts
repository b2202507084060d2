import { expect, test } from 'vitest';
import { Compactor, dueForNewBase, Journal, Layer } from '../../src/checkpoint/journal.js';
import { Writes } from '../../src/state/writes.js';

const [GROUPS, GROUP_BYTES] = [128, 2_000_000];

function based(): Journal {
  return Object.assign(new Journal(), { baseBytes: GROUP_BYTES });
}

/** Plays 1,000 checkpoints that each change this share of the state. Sizes are shares of the whole state. */
function play(share: number) {
  const journals = new Map(Array.from({ length: GROUPS }, (_, group) => [group, based()]));
  const worst = { upload: 0, stored: 0, objects: 0 };
  for (let round = 0; round < 1000; round++) {
    const due = dueForNewBase(journals, share * GROUPS * GROUP_BYTES);
    for (const group of due) journals.set(group, based());
    let stored = 0;
    for (const journal of journals.values()) {
      journal.changeBytes += share * GROUP_BYTES;
      journal.objects.push({ ref: { name: '', bytes: 0, sha256: '', tasks: [] }, epoch: round });
      stored += journal.baseBytes + journal.changeBytes;
      worst.objects = Math.max(worst.objects, journal.objects.length);
    }
    worst.upload = Math.max(worst.upload, share + due.length / GROUPS);
    worst.stored = Math.max(worst.stored, stored / GROUPS / GROUP_BYTES);
  }
  return worst;
}

test('with 1% of the state changing, no checkpoint uploads 5% of it, new bases included', () => {
  expect(play(0.01).upload).toBeLessThan(0.05);
});

test.each([0.00001, 0.01, 0.1, 0.5, 1])('with a share of %d changing, chains stay bounded', (share) => {
  const { stored, objects } = play(share);
  expect(stored).toBeLessThanOrEqual(4);
  expect(objects).toBeLessThanOrEqual(200);
});

/** A layer of commits that each write 1,000 fields, of which so many are new. */
function layerOf(commits: number, newFields: number): Layer {
  const layer = new Layer(1);
  for (let commit = 0; commit < commits; commit++) {
    const writes = new Writes();
    for (let at = 0; at < 1000; at++) writes.set('state', `field-${commit * newFields + at}`, 'a value');
    layer.add(writes.pack());
  }
  return layer;
}

test.each([
  ['most fields are written again', 100, 20],
  ['few fields are written again', 950, 8],
])('where %s, an upload compacts only as long as that pays', (_, newFields, compacted) => {
  const compactor = new Compactor();
  const layers = Array.from({ length: 20 }, () => layerOf(3, newFields));
  for (const layer of layers) compactor.compact(layer);
  expect(layers.filter(({ chunks }) => chunks.length === 1)).toHaveLength(compacted);

  const small = new Layer(1);
  for (const value of ['a', 'b']) {
    const writes = new Writes();
    writes.set('state', 'busy', value);
    small.add(writes.pack());
  }
  compactor.compact(small);
  expect(small.chunks).toHaveLength(1);
});
