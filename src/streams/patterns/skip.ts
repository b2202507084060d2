import { show } from '../../base/describe.js';
import { SetupError } from '../../base/errors.js';
import { type BufferNode, takenBy } from './shared-buffer.js';
import { isNegative, type PatternStepSpec } from './step-spec.js';

/**
 * Which other matches, partial or complete, are discarded when a match is emitted.
 * - `'none'`: none.
 * - `'to-next'`: those with the same first record.
 * - `'past-last'`: those that start at or before its last record, so that matches never overlap.
 * - `{ toFirst: step }`, `{ toLast: step }`: those that start before the first, or last, record of that step.
 */
export type SkipStrategy<Name = string> = 'none' | 'to-next' | 'past-last' | { toFirst: Name } | { toLast: Name };

/** Given an emitted match, returns the number of the earliest event at which another match may still start. */
export type SkipFunction = (match: BufferNode) => number;

export function skipOf(
  strategy: SkipStrategy,
  steps: readonly PatternStepSpec[],
  id: string,
): SkipFunction | undefined {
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
  const index = steps.findIndex((step) => step.name === name && !isNegative(step));
  if (index < 0) {
    const names = steps.filter((step) => !isNegative(step)).map((step) => step.name);
    throw new SetupError(
      `The skip of the pattern '${id}' names ${show(name)}, but the steps that take records are ${names.join(', ')}.`,
    );
  }
  // If the step is optional and took nothing, nothing is skipped.
  return (match) => takenBy(index, match).at(end === 'toFirst' ? 0 : -1)?.number ?? 0;
}
