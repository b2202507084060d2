import { show } from '../../base/describe.js';
import { SetupError } from '../../base/errors.js';
import { forbids, type PatternStep } from './step.js';
import { type Trail, takenBy } from './trail.js';

/**
 * Which other matches, partial or complete, a match does away with.
 * - `'none'`: none.
 * - `'to-next'`: those with the same first record.
 * - `'past-last'`: those that start at or before its last record, so that matches never overlap.
 * - `{ toFirst: step }`, `{ toLast: step }`: those that start before the first, or last, record of that step.
 */
export type SkipStrategy<Name = string> = 'none' | 'to-next' | 'past-last' | { toFirst: Name } | { toLast: Name };

/** The number of the earliest record at which another match may still start. */
export type Skip = (match: Trail) => number;

export function skipOf(strategy: SkipStrategy, steps: readonly PatternStep[], id: string): Skip | undefined {
  if (strategy === 'none') return undefined;
  if (strategy === 'to-next') return ({ first }) => first.number + 1;
  if (strategy === 'past-last') return ({ last }) => last.number + 1;
  const [entry, ...others] = typeof strategy === 'object' && strategy !== null ? Object.entries(strategy) : [];
  if (!entry || others.length > 0 || !['toFirst', 'toLast'].includes(entry[0])) {
    throw new SetupError(
      `The skip of the pattern '${id}' is ${show(strategy)}, but it must be 'none', 'to-next', 'past-last', { toFirst: step } or { toLast: step }.`,
    );
  }
  const [end, name] = entry;
  const index = steps.findIndex((step) => step.name === name && !forbids(step));
  if (index < 0) {
    const names = steps.filter((step) => !forbids(step)).map((step) => step.name);
    throw new SetupError(
      `The skip of the pattern '${id}' names ${show(name)}, but the steps that take records are ${names.join(', ')}.`,
    );
  }
  return (match) => takenBy(index, match).at(end === 'toFirst' ? 0 : -1)?.number ?? 0;
}
