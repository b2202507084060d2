import { expect, test } from 'vitest';
import { formatSavepoints, parseSavepoints } from '../../../src/checkpoint/savepoints/request.js';

test('the job record holds the time of a savepoint in ISO 8601, and clients get epoch milliseconds', () => {
  const stored = '[{"id":"a","createdAt":"2025-01-31T12:00:00.120Z","keyGroups":8}]';
  const savepoints = parseSavepoints(stored);
  expect(savepoints).toEqual([{ id: 'a', createdAt: Date.UTC(2025, 0, 31, 12, 0, 0, 120), keyGroups: 8 }]);
  expect(formatSavepoints(savepoints)).toBe(stored);
});
