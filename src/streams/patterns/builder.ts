import { show } from '../../base/describe.js';
import { SetupError } from '../../base/errors.js';
import { checkId, checkOptions, wholeNumber } from '../../base/settings.js';
import { type Duration, positiveMs } from '../../base/time/duration.js';
import { isAsync } from '../user-functions.js';
import { type Condition, isNegative, type PatternStepSpec } from './step-spec.js';

/** `RepeatOptions` without its type parameters. */
interface Repeat {
  consecutive?: boolean;
  combinations?: boolean;
  greedy?: boolean;
  until?: Condition;
}

/**
 * The one immutable class behind all the interfaces in pattern.ts. Jobs may run without a type check, so it also
 * refuses at run time every call that those interfaces rule out.
 */
export class Builder {
  constructor(
    readonly steps: readonly PatternStepSpec[],
    readonly withinMs: number | undefined,
  ) {}

  begin(name: string, condition?: Condition): Builder {
    return this.add('begin', name, condition);
  }

  next(name: string, condition?: Condition): Builder {
    return this.add('next', name, condition);
  }

  followedBy(name: string, condition?: Condition): Builder {
    return this.add('followedBy', name, condition);
  }

  followedByAny(name: string, condition?: Condition): Builder {
    return this.add('followedByAny', name, condition);
  }

  notNext(name: string, condition?: Condition): Builder {
    return this.add('notNext', name, condition);
  }

  notFollowedBy(name: string, condition?: Condition): Builder {
    return this.add('notFollowedBy', name, condition);
  }

  optional(): Builder {
    const step = this.lastStep('optional()');
    if (step.optional) throw refusal(step, 'is optional already');
    return this.withLast({ ...step, optional: true });
  }

  oneOrMore(options?: Repeat): Builder {
    return this.times([1, Infinity], options);
  }

  times(count: number | readonly [number, number], options: Repeat = {}): Builder {
    const step = this.lastStep('a repeat');
    if (step.repeated) throw refusal(step, 'repeats already');
    if (step.optional) throw refusal(step, 'is optional already: put optional() after the repeat');
    const [min, max] = rangeOf(count, step.name);
    checkOptions(options, `The repeat of the pattern step '${step.name}'`, [
      'consecutive',
      'combinations',
      'greedy',
      'until',
    ]);
    const { consecutive, combinations, greedy, until } = options;
    if (combinations && consecutive) throw refusal(step, 'cannot have both combinations and consecutive');
    if (combinations && greedy) throw refusal(step, 'cannot have both combinations and greedy');
    if (greedy && Math.max(min, 1) === max) throw refusal(step, 'has an exact count, so it cannot be greedy');
    if (until !== undefined && max !== Infinity) throw refusal(step, 'has an upper count, so it cannot have until');
    return this.withLast({
      ...step,
      repeated: true,
      optional: min === 0,
      min: Math.max(min, 1),
      max,
      contiguity: consecutive ? 'none' : combinations ? 'any' : 'unfitting',
      greedy: Boolean(greedy),
      until: checkCondition(until, `The until of the pattern step '${step.name}'`),
    });
  }

  within(limit: Duration): Builder {
    if (this.withinMs !== undefined) throw new SetupError('A pattern takes within() only once.');
    return new Builder(this.steps, positiveMs(limit, 'The within of a pattern'));
  }

  private add(kind: PatternStepSpec['kind'], name: string, condition: Condition | undefined): Builder {
    checkId(name, 'The name of a pattern step');
    const step: PatternStepSpec = {
      name,
      kind,
      condition: checkCondition(condition, `The condition of the pattern step '${name}'`),
      optional: false,
      repeated: false,
      min: 1,
      max: 1,
      contiguity: 'none',
      greedy: false,
      until: undefined,
    };
    if ((kind === 'begin') !== (this.steps.length === 0)) {
      throw refusal(step, `cannot be added with ${kind}(): begin() adds the first step, and only that`);
    }
    if (this.steps.some((other) => other.name === name)) throw refusal(step, 'appears twice; names must be unique');
    return new Builder([...this.steps, step], this.withinMs);
  }

  private lastStep(change: string): PatternStepSpec {
    const step = this.steps.at(-1);
    if (!step) throw new SetupError(`A pattern starts with begin(), not with ${change}.`);
    if (isNegative(step)) throw refusal(step, `is a ${step.kind}, which cannot have ${change}`);
    return step;
  }

  private withLast(step: PatternStepSpec): Builder {
    return new Builder(this.steps.with(-1, step), this.withinMs);
  }
}

/** Runs the checks that need the whole pattern. Each refuses a pattern step that would not do what it appears to do. */
export function checkPattern(pattern: unknown, id: string): Builder {
  if (!(pattern instanceof Builder) || pattern.steps.length === 0) {
    const given = pattern instanceof Builder ? 'has no steps' : `is ${show(pattern)}`;
    throw new SetupError(`The pattern '${id}' ${given}: make it with pattern().begin(name, condition).`);
  }
  for (const [index, step] of pattern.steps.entries()) {
    const fault = faultOf(step, pattern.steps.slice(index + 1), pattern.withinMs);
    if (fault) throw new SetupError(`The step '${step.name}' of the pattern '${id}' ${fault}.`);
  }
  return pattern;
}

/** Says what is wrong with a pattern step, given those after it, or returns `undefined` if nothing is. */
function faultOf(step: PatternStepSpec, later: PatternStepSpec[], withinMs: number | undefined): string | undefined {
  const [next] = later;
  if (step.optional && isNegative(next)) {
    return `is optional, so ${next!.kind} cannot come after it: use two patterns, one with the step and one without`;
  }
  if (step.greedy && !next) return 'is greedy, but no step after it says where its repeats end';
  if (step.greedy && next!.optional) return `is greedy, so the step '${next!.name}' after it cannot be optional`;
  if (step.kind === 'notNext') {
    const taking = later.filter((other) => !isNegative(other));
    if (taking.length > 0 && taking.every((other) => other.optional)) {
      return 'is a notNext with only optional steps after it, so a match would be complete before the next record';
    }
  }
  if (step.kind !== 'notFollowedBy') return undefined;
  if (next?.kind === 'notNext') return `is a notFollowedBy, so the notNext '${next.name}' must come before it`;
  if (next && later.every(isNegative))
    return 'is one of several notFollowedBy at the end: join their conditions with ||';
  if (!next && withinMs === undefined) return 'is a notFollowedBy at the end, which needs within() to end the wait';
  return undefined;
}

function rangeOf(count: number | readonly [number, number], name: string): [number, number] {
  const of = `count of the pattern step '${name}'`;
  if (typeof count === 'number') return [wholeNumber(count, `The ${of}`, 1), count];
  if (!Array.isArray(count) || count.length !== 2) {
    throw new SetupError(`The ${of} is ${show(count)}, but it must be a number or [min, max].`);
  }
  const [min, max] = count;
  wholeNumber(min, `The lower ${of}`, 0);
  return [min, max === Infinity ? max : wholeNumber(max, `The upper ${of}`, Math.max(min, 1))];
}

function checkCondition(condition: Condition | undefined, what: string): Condition | undefined {
  if (condition !== undefined && isAsync(condition, what)) {
    throw new SetupError(`${what} must be synchronous; use mapAsync() before the pattern for async work.`);
  }
  return condition;
}

function refusal(step: PatternStepSpec, fault: string): SetupError {
  return new SetupError(`The pattern step '${step.name}' ${fault}.`);
}
