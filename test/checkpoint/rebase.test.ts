import { expect, test } from 'vitest';
import { dueForNewBase, Journal } from '../../src/checkpoint/journal.js';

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
