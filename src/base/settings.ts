import { show } from './describe.js';
import { SetupError } from './errors.js';

// Each function validates a setting, and throws a `SetupError` whose message begins with `what`, the setting's name.

/** Ids become part of Redis keys, field names, object names and metric labels, so only safe characters are allowed. */
export function checkId(id: string, what: string): string {
  if (typeof id === 'function' || (typeof id === 'object' && id !== null)) {
    throw new SetupError(`${what} is missing: give it as text, before the other arguments.`);
  }
  if (typeof id !== 'string' || !/^[A-Za-z0-9][\w.-]{0,99}$/.test(id)) {
    throw new SetupError(
      `${what} is ${show(id)}: use 1 to 100 letters, digits, dots, dashes or underscores, starting with a letter or digit.`,
    );
  }
  return id;
}

export function wholeNumber(value: number, what: string, min: number, max: number = Number.MAX_SAFE_INTEGER): number {
  if (!Number.isInteger(value) || value < min || value > max) {
    const range = max === Number.MAX_SAFE_INTEGER ? `${min} or more` : `from ${min} to ${max}`;
    throw new SetupError(`${what} is ${show(value)}, but it must be a whole number, ${range}.`);
  }
  return value;
}

/** `or` is added to the error's list of choices if the setting takes something else too, such as `' or a function'`. */
export function checkChoice<const Choice>(value: unknown, what: string, choices: readonly Choice[], or = ''): Choice {
  if (choices.includes(value as Choice)) return value as Choice;
  throw new SetupError(`${what} is ${show(value)}, but it must be one of ${choices.map(show).join(', ')}${or}.`);
}

export function checkFunction<F>(value: F, what: string): F {
  if (typeof value !== 'function') throw new SetupError(`${what} is ${show(value)}, but it must be a function.`);
  return value;
}

/** Refuses unknown options. Jobs run without a type check, so a misspelt option would otherwise be silently ignored. */
export function checkOptions(options: object, what: string, known: readonly string[]): void {
  if (typeof options !== 'object' || options === null || Array.isArray(options)) {
    throw new SetupError(
      `${what} needs an object of options, not ${show(options)}; its options are ${known.join(', ')}.`,
    );
  }
  const unknown = Object.keys(options).find((name) => !known.includes(name));
  if (unknown !== undefined) {
    throw new SetupError(`${what} has no option ${show(unknown)}; its options are ${known.join(', ')}.`);
  }
}
