import { types } from 'node:util';
import { show } from '../describe.js';
import { MAX_NESTING } from '../limits.js';
import { kindOf } from './kind.js';

/**
 * The limit on a value's estimated size: `PART_SIZE` for each part and `CHAR_SIZE` for each character. No stored value
 * reaches it. It guards against what a sink's own `encode` or `format` returns, which nothing has validated, and which a
 * sparse array or shared references can make enormous.
 */
const MAX_SIZE = 128 * 1024 * 1024;
const PART_SIZE = 9;
const CHAR_SIZE = 3;

/** Adds up the estimated size of one value as it is written, and throws once it passes the limit. */
class SizeBudget {
  constructor(private left: number) {}

  spend(name: string, part: unknown): void {
    this.left -= PART_SIZE + CHAR_SIZE * (name.length + (typeof part === 'string' ? part.length : 0));
    if (this.left >= (Array.isArray(part) ? PART_SIZE * part.length : 0)) return;
    throw new Error('The value is too large to be written as JSON.');
  }
}

/**
 * JSON text that loses nothing in silence. A bigint becomes its digits as a string, a Set an array, a Map an object
 * (or pairs, unless all keys are strings), bytes base64, and NaN and the infinities their names as strings.
 * Throws for a value with no sensible form, such as a function.
 */
export function toJsonText(value: unknown): string {
  const isPlain = isPlainJson('', value, 0, new SizeBudget(MAX_SIZE));
  const text = isPlain ? JSON.stringify(value) : JSON.stringify(value, replacer(new SizeBudget(MAX_SIZE)));
  if (text === undefined) throw new Error(`${show(value)} cannot be written as JSON.`);
  return text;
}

/** Like `toJsonText`, for displaying stored values. An invalid Date is shown as text, so that it does not hide the rest. */
export function toShownJson(value: unknown): string {
  if (isPlainJson('', value, 0, new SizeBudget(Infinity))) return JSON.stringify(value ?? null);
  return JSON.stringify(value, function (this: Record<string, unknown>, key) {
    const part = this[key];
    return types.isDate(part) && Number.isNaN(part.getTime()) ? String(part) : jsonFormOf(part);
  });
}

/** The JSON substitute for a value that JSON cannot hold. Any other value is returned as it is. */
export function jsonFormOf(value: unknown): unknown {
  if (typeof value === 'bigint') return value.toString();
  if (typeof value === 'number') return Number.isFinite(value) ? value : String(value);
  if (typeof value === 'function' || typeof value === 'symbol') throw unwritable(value);
  if (typeof value !== 'object' || value === null || Array.isArray(value)) return value;
  if (types.isDate(value)) {
    if (Number.isNaN(value.getTime())) throw unwritable(value);
    return value.toISOString();
  }
  if (types.isUint8Array(value)) return Buffer.from(value.buffer, value.byteOffset, value.length).toString('base64');
  if (types.isAnyArrayBuffer(value)) return Buffer.from(value).toString('base64');
  if (types.isSet(value) || types.isTypedArray(value)) return [...(value as Iterable<unknown>)];
  if (types.isMap(value)) {
    return [...value.keys()].every((key) => typeof key === 'string') ? Object.fromEntries(value) : [...value];
  }
  if (types.isNativeError(value)) return { ...value, name: value.name, message: value.message };
  if (types.isRegExp(value)) return String(value);
  if ('toJSON' in value && typeof value.toJSON === 'function') return value.toJSON();
  if (!isPlainObject(value) && Object.keys(value).length === 0) throw unwritable(value);
  return value;
}

// JSON.stringify has already called toJSON, which spoils Buffers and invalid Dates, so start from the original.
function replacer(budget: SizeBudget): (this: Record<string, unknown>, key: string) => unknown {
  return function (key) {
    const form = jsonFormOf(this[key]);
    budget.spend(Array.isArray(this) ? '' : key, form);
    return form;
  };
}

// A replacer makes JSON.stringify several times slower than this walk does.
function isPlainJson(name: string, value: unknown, depth: number, budget: SizeBudget): boolean {
  budget.spend(name, value);
  if (typeof value === 'number') return Number.isFinite(value);
  if (typeof value !== 'object') return typeof value === 'string' || typeof value === 'boolean' || value === undefined;
  if (value === null) return true;
  if (depth > MAX_NESTING) return false;
  if (Array.isArray(value)) {
    for (let at = 0; at < value.length; at++) if (!isPlainJson('', value[at], depth + 1, budget)) return false;
    return true;
  }
  if (!isPlainObject(value)) return false;
  for (const key in value) if (!isPlainJson(key, value[key], depth + 1, budget)) return false;
  return true;
}

export function isPlainObject(value: unknown): value is Record<string, unknown> {
  return typeof value === 'object' && value !== null && kindOf(value) === 'Object';
}

function unwritable(value: unknown): Error {
  return new Error(`The record holds ${show(value)}, which cannot be written as JSON.`);
}
