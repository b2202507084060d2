import { SetupError } from '../../errors.js';
import { checkOptions, wholeNumber } from '../../settings.js';
import type { StepStream, Stream } from '../stream.js';
import { addStep, type Input, type StepOutputs } from '../tap.js';
import { checkPattern } from './builder.js';
import { matchOperator } from './match-operator.js';
import { shapeOf, TIMED_OUT_OUTPUT } from './match-state.js';
import type { Pattern } from './pattern.js';
import { type SkipStrategy, skipOf } from './skip.js';
import { Walker } from './walker.js';

/** Options of `keyed.match`, for matches of type `M`. */
export interface MatchOptions<M> {
  /** Which overlapping matches to leave out. The default is `'none'`. */
  skip?: SkipStrategy<NoInfer<keyof M & string>>;
  /** How many partial matches a key may have. Past that, the oldest are dropped and a dead letter says so. The default is 1,000. */
  maxPartialMatches?: number;
}

/** The matches of a pattern among records of type `T`. */
export interface MatchStream<T, M> extends StepStream<M, T> {
  /** The partial matches that `within` ended, each with the steps that had taken a record. */
  timedOut(): Stream<Partial<M>>;
}

export function matchStep<T, M>(
  id: string,
  input: Input,
  pattern: Pattern<T, M>,
  options: MatchOptions<M> | undefined = {},
  wrap: <O, L>(outputs: StepOutputs) => StepStream<O, L>,
): MatchStream<T, M> {
  const { steps, withinMs } = checkPattern(pattern, id);
  checkOptions(options, `The pattern '${id}'`, ['skip', 'maxPartialMatches']);
  const { skip = 'none', maxPartialMatches = 1000 } = options;
  const operator = matchOperator({
    id,
    steps,
    shape: shapeOf(steps),
    walker: new Walker(steps),
    withinMs: withinMs ?? Infinity,
    skip: skipOf(skip, steps, id),
    maxPartialMatches: wholeNumber(maxPartialMatches, `The maxPartialMatches of the pattern '${id}'`, 1),
  });
  const outputs = addStep({ kind: 'pattern', operator, inputs: [input], needsEventTime: true });
  const timedOut = (): Stream<Partial<M>> => {
    if (withinMs === undefined) throw new SetupError(`The pattern '${id}' has no within(), so nothing can time out.`);
    return wrap({ ...outputs, main: () => outputs.side(TIMED_OUT_OUTPUT) });
  };
  return Object.assign(wrap<M, T>(outputs), { timedOut });
}
