import { SetupError } from '../../base/errors.js';
import { checkOptions, wholeNumber } from '../../base/settings.js';
import { addStep, type Input, type StepOutputs, type StreamOrigin } from '../stream-origin.js';
import { checkPattern } from './builder.js';
import { matchOperator } from './match-operator.js';
import { fingerprintOf, TIMED_OUT_OUTPUT } from './match-state.js';
import { Nfa } from './nfa.js';
import type { Pattern } from './pattern.js';
import { type SkipStrategy, skipOf } from './skip.js';

/** Options of `keyed.match`, for matches of type `M`. */
export interface MatchOptions<M> {
  /** The after-match skip strategy, which says which overlapping matches to leave out. The default is `'none'`. */
  skip?: SkipStrategy<NoInfer<keyof M & string>>;
  /**
   * How many partial matches a key may have. Past that, the oldest are dropped and a dead letter says so. The default
   * is 1,000.
   */
  maxPartialMatches?: number;
}

/** The outputs of a match step. */
interface MatchOutputs extends StepOutputs {
  timedOut(): StreamOrigin;
}

export function matchStep<T, M>(
  id: string,
  input: Input,
  pattern: Pattern<T, M>,
  options: MatchOptions<M> | undefined = {},
): MatchOutputs {
  const { steps, withinMs } = checkPattern(pattern, id);
  checkOptions(options, `The pattern '${id}'`, ['skip', 'maxPartialMatches']);
  const { skip = 'none', maxPartialMatches = 1000 } = options;
  const operator = matchOperator({
    id,
    steps,
    fingerprint: fingerprintOf(steps),
    nfa: new Nfa(steps),
    withinMs: withinMs ?? Infinity,
    skip: skipOf(skip, steps, id),
    maxPartialMatches: wholeNumber(maxPartialMatches, `The maxPartialMatches of the pattern '${id}'`, 1),
  });
  const outputs = addStep({ kind: 'pattern', operator, inputs: [input], needsEventTime: true });
  const timedOut = (): StreamOrigin => {
    if (withinMs === undefined) throw new SetupError(`The pattern '${id}' has no within(), so nothing can time out.`);
    return outputs.side(TIMED_OUT_OUTPUT);
  };
  return { ...outputs, timedOut };
}
