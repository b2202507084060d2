import { types } from 'node:util';
import type { StateOwner } from '../../actors/read-state.js';
import { show } from '../../base/describe.js';
import { TerminalError } from '../../base/errors.js';

type Comparison = '=' | '!=' | '<' | '<=' | '>' | '>=';

/** A comparison of one state field with a value, as in `status=paid` or `order.cents>=500`. */
export interface StateFilter {
  /** The name of a piece of state, and then any names within its value, joined by dots. */
  readonly path: string;
  readonly comparison: Comparison;
  readonly operand: string;
}

/** Throws an error with the code `invalid-filter` if the text is not a filter. */
export function parseFilter(text: string): StateFilter {
  const [, path = '', comparison, rest = ''] = /^([^=!<>]*)(==?|!=|<=?|>=?)(.*)$/s.exec(text) ?? [];
  if (path.trim() === '') {
    throw invalidFilter(
      `The filter is ${show(text)}, but it must be a state's name, one of = != < <= > >=, and a value, as in status=paid.`,
    );
  }
  const operand = rest.trim().replace(/^(["'])(.*)\1$/s, '$2');
  return { path: path.trim(), comparison: comparison === '==' ? '=' : (comparison as Comparison), operand };
}

/** The filter as a test of a key's state. Throws if it names none of the owner's state that can be compared. */
export function matcherOf(
  { path, comparison, operand }: StateFilter,
  { id, state }: StateOwner,
  names: string[],
): (state: Record<string, unknown>) => boolean {
  // The name of a piece of state may have dots of its own.
  const [name] = names.filter((each) => `${path}.`.startsWith(`${each}.`)).sort((a, b) => b.length - a.length);
  if (name === undefined) {
    const known = names.length > 0 ? `its state is ${names.join(', ')}` : 'it has none';
    throw invalidFilter(`The filter names ${show(path)}, but '${id}' has no such state; ${known}.`);
  }
  if (state[name]?.kind === 'aggregating') {
    throw invalidFilter(`The filter names '${name}' of '${id}', but only the job's code knows an aggregator's result.`);
  }
  const inner = path === name ? [] : path.slice(name.length + 1).split('.');
  return (values) => {
    const order = compare(inner.reduce(memberOf, values[name]), operand);
    if (comparison === '!=') return order !== 0;
    return comparison.includes(order === 0 ? '=' : order < 0 ? '<' : order > 0 ? '>' : 'none');
  };
}

function memberOf(value: unknown, name: string): unknown {
  if (types.isMap(value)) {
    for (const [key, member] of value) if (String(key) === name) return member;
  }
  if (name === 'size' && (types.isMap(value) || types.isSet(value))) return value.size;
  if (name === 'size' && Array.isArray(value)) return value.length;
  return Object.hasOwn(Object(value), name) ? (value as Record<string, unknown>)[name] : undefined;
}

/** The sign of `value - operand`, or NaN if they have no order. The value's type says how the operand is read. */
function compare(value: unknown, operand: string): number {
  const signOf = <T extends string | number | bigint>(a: T, b: T): number =>
    a < b ? -1 : a > b ? 1 : a >= b ? 0 : NaN;
  if (typeof value === 'string') return signOf(value, operand);
  if (typeof value === 'number' || typeof value === 'bigint') {
    return operand === '' ? NaN : signOf(value, /^-?\d+$/.test(operand) ? BigInt(operand) : Number(operand));
  }
  if (types.isDate(value)) return signOf(value.getTime(), Date.parse(operand));
  if (value === undefined || value === null) return operand === 'null' || operand === 'undefined' ? 0 : NaN;
  return typeof value === 'boolean' && String(value) === operand ? 0 : NaN;
}

const invalidFilter = (message: string): TerminalError => new TerminalError(message, { code: 'invalid-filter' });
