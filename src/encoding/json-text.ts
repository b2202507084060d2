import { types } from 'node:util';
import { show } from '../describe.js';
import { MAX_NESTING } from '../limits.js';

/**
 * JSON text that loses nothing in silence. A bigint becomes its digits as a string, a Set an array, a Map an object
 * (or pairs, unless all keys are strings), bytes base64, and NaN and the infinities their names as strings.
 * Throws for a value with no sensible form, such as a function.
 */
export function toJsonText(value: unknown): string {
  const text = isPlainJson(value, 0) ? JSON.stringify(value) : JSON.stringify(value, replace);
  if (text === undefined) throw new Error(`${show(value)} cannot be written as JSON.`);
  return text;
}

/** Like `toJsonText`, for looking at what a job has stored. That may well be a broken Date, which must not hide the rest. */
export function toShownJson(value: unknown): string {
  if (isPlainJson(value, 0)) return JSON.stringify(value ?? null);
  return JSON.stringify(value, function (this: Record<string, unknown>, key) {
    const part = this[key];
    return types.isDate(part) && Number.isNaN(part.getTime()) ? String(part) : jsonFormOf(part);
  });
}

/** What stands for a value that JSON cannot hold; any other value is returned as it is. */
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
function replace(this: Record<string, unknown>, key: string): unknown {
  return jsonFormOf(this[key]);
}

// A replacer makes JSON.stringify several times slower than this walk does.
function isPlainJson(value: unknown, depth: number): boolean {
  if (typeof value === 'number') return Number.isFinite(value);
  if (typeof value !== 'object') return typeof value === 'string' || typeof value === 'boolean' || value === undefined;
  if (value === null) return true;
  if (depth > MAX_NESTING) return false;
  if (Array.isArray(value)) return value.every((item) => isPlainJson(item, depth + 1));
  if (!isPlainObject(value)) return false;
  for (const key in value) if (!isPlainJson(value[key], depth + 1)) return false;
  return true;
}

export function isPlainObject(value: unknown): value is Record<string, unknown> {
  if (typeof value !== 'object' || value === null) return false;
  const prototype = Object.getPrototypeOf(value);
  return prototype === Object.prototype || prototype === null;
}

function unwritable(value: unknown): Error {
  return new Error(`The record holds ${show(value)}, which cannot be written as JSON.`);
}
