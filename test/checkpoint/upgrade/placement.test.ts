import fc from 'fast-check';
import { expect, test } from 'vitest';
import { spreadAmong } from '../../../src/checkpoint/upgrade/placement.js';
import { seeded } from '../../support/seeded.js';

test('a task goes to one of its candidates, none could be evenly moved, and a second look moves nothing', () => {
  const sessions = ['a', 'b', 'c', 'd'];
  const task = fc.tuple(fc.subarray(sessions), fc.constantFrom(...sessions, 'gone'));
  const property = fc.property(fc.array(task, { maxLength: 40, size: 'max' }), (tasks) => {
    const candidates = new Map(tasks.map(([able], at) => [String(at), able]));
    const owners = spreadAmong(candidates, new Map(tasks.map(([, owner], at) => [String(at), owner])));
    const loadOf = (session: string | undefined) => [...owners.values()].filter((owner) => owner === session).length;
    for (const [name, able] of candidates) {
      expect(able.length === 0 ? [undefined] : able).toContain(owners.get(name));
      for (const other of able) expect(loadOf(owners.get(name))).toBeLessThanOrEqual(loadOf(other) + 1);
    }
    expect(spreadAmong(candidates, owners)).toEqual(owners);
  });
  fc.assert(property, seeded(100));
});
