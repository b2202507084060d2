import { inspect, isDeepStrictEqual } from 'node:util';
import { dismissPromise } from '../async/when-known.js';
import { TerminalError } from '../errors.js';
import { MAX_MESSAGE_BYTES, MAX_NESTING } from '../limits.js';
import { blanks } from './blanks.js';
import { encode } from './codec.js';
import { Shape } from './shapes.js';

const TYPED_ARRAYS: ReadonlySet<unknown> = new Set(
  [Uint8Array, Int8Array, Uint8ClampedArray, Int16Array, Uint16Array, Int32Array, Uint32Array]
    .map((type): unknown => type.prototype)
    .concat(Float32Array.prototype, Float64Array.prototype, BigInt64Array.prototype, BigUint64Array.prototype),
);

/** The size estimate is an upper bound, so a value may exceed the limit by this factor and still fit. */
const ESTIMATE_SLACK = 16;

/** Unwinds the walk, collecting the path to the offending part on the way out. */
class Unstorable {
  readonly path: string[] = [];
  readonly ancestors: object[] = [];
  constructor(readonly reason: string | undefined) {}
}

/**
 * Copies values on their way into state, a mailbox or a sink, and refuses those that would not come back the same.
 * The copy cuts every tie to objects that user code may go on changing.
 */
export class Copier {
  /** An upper bound on the encoded size of the last value copied. */
  bytes = 0;

  /** `what` and `name` start the error's sentence, as in "The state 'balance'". */
  copy<T>(value: T, what: string, name?: string): T {
    this.bytes = 0;
    let copy: unknown;
    try {
      copy = this.walk(value, 0);
    } catch (error) {
      if (!(error instanceof Unstorable)) throw error;
      throw refusal(what, name, explain(error), { code: 'unstorable' });
    }
    if (this.bytes > MAX_MESSAGE_BYTES) {
      this.bytes = encode(copy).length;
      if (this.bytes > MAX_MESSAGE_BYTES) {
        const reason = `it takes ${this.bytes} bytes, over the limit of ${MAX_MESSAGE_BYTES}`;
        throw refusal(what, name, reason, { code: 'too-large' });
      }
    }
    return copy as T;
  }

  private walk(value: unknown, depth: number): unknown {
    this.bytes += 9;
    switch (typeof value) {
      case 'number':
        // The encoding has no negative zero; memory must not differ from what a reload would give.
        return value + 0;
      case 'string':
        this.bytes += 3 * value.length;
        if (!value.isWellFormed()) throw new Unstorable('text with half of a surrogate pair');
        return value;
      case 'object':
        return value === null ? null : this.walkObject(value, depth + 1);
      case 'bigint':
        this.bytes += value.toString(16).length;
        return value;
      case 'function':
      case 'symbol':
        throw new Unstorable(`a ${typeof value}`);
      default:
        return value;
    }
  }

  private walkObject(value: object, depth: number): unknown {
    if (depth > MAX_NESTING) throw new Unstorable(undefined);
    if (this.bytes > ESTIMATE_SLACK * MAX_MESSAGE_BYTES) {
      throw new Unstorable(`past the limit of ${MAX_MESSAGE_BYTES} bytes`);
    }
    const prototype: unknown = Object.getPrototypeOf(value);
    let step: string | number = 0;
    try {
      if (prototype === Object.prototype || prototype === null) {
        const shape = Shape.of(value);
        if (shape) {
          const parts = blanks<unknown>(shape.size);
          let count = 0;
          for (const name in value) {
            step = name;
            this.bytes += 3 * name.length;
            parts[count++] = this.walk((value as Record<string, unknown>)[name], depth);
          }
          // Unless a getter has deleted a property meanwhile.
          if (count === shape.size) return shape.make(parts);
        }
        const copy: Record<string, unknown> = { ...value };
        for (const name in copy) {
          step = name;
          if (name === '__proto__' || !name.isWellFormed()) throw new Unstorable('a forbidden property name');
          this.bytes += 3 * name.length;
          const part = copy[name];
          const partCopy = this.walk(part, depth);
          if (typeof part === 'object' || part === 0) copy[name] = partCopy;
        }
        return copy;
      }
      if (prototype === Array.prototype || prototype === Set.prototype) {
        const items: unknown[] = [];
        for (const item of value as Iterable<unknown>) {
          step = items.length;
          items.push(this.walk(item, depth));
        }
        return prototype === Set.prototype ? new Set(items) : items;
      }
      if (prototype === Map.prototype) {
        const copy = new Map<unknown, unknown>();
        for (const [key, item] of value as Map<unknown, unknown>) {
          step = typeof key === 'string' ? key : copy.size;
          copy.set(this.walk(key, depth), this.walk(item, depth));
        }
        return copy;
      }
    } catch (error) {
      if (error instanceof Unstorable) {
        error.path.unshift(typeof step === 'number' ? `[${step}]` : `.${step}`);
        error.ancestors.unshift(value);
      }
      throw error;
    }
    return this.copyLeaf(value, prototype);
  }

  private copyLeaf(value: object, prototype: unknown): unknown {
    if (prototype === Date.prototype) {
      this.bytes += 6;
      return new Date((value as Date).getTime());
    }
    if (prototype === Buffer.prototype || TYPED_ARRAYS.has(prototype)) {
      this.bytes += (value as Uint8Array).byteLength;
      return cloneBytes(value as Uint8Array);
    }
    if (prototype === Promise.prototype) {
      dismissPromise(value);
      throw new Unstorable('a promise (is an await missing?)');
    }
    throw new Unstorable(`an instance of ${value.constructor?.name || 'a class'}`);
  }
}

/** Copies a value that is already known to be storable. */
export function clone<T>(value: T): T {
  if (typeof value !== 'object' || value === null) return value;
  if (Array.isArray(value)) return value.map(clone) as T;
  if (value.constructor === Object || Object.getPrototypeOf(value) === Object.prototype)
    return cloneObject(value as Record<string, unknown>) as T;
  if (value instanceof Map) return new Map(Array.from(value, ([key, item]) => [clone(key), clone(item)])) as T;
  if (value instanceof Set) return new Set(Array.from(value, clone)) as T;
  if (value instanceof Date) return new Date(value.getTime()) as T;
  return cloneBytes(value as unknown as Uint8Array) as T;
}

function cloneObject(object: Record<string, unknown>): object {
  const shape = Shape.of(object);
  if (!shape) {
    const copy: Record<string, unknown> = {};
    for (const name in object) copy[name] = clone(object[name]);
    return copy;
  }
  const parts = blanks<unknown>(shape.size);
  let count = 0;
  for (const name in object) parts[count++] = clone(object[name]);
  return shape.make(parts);
}

/** An unchecked copy of a plain object that holds no other object. It is undefined for anything else. */
export function flatCopy(value: unknown): object | undefined {
  if (typeof value !== 'object' || value === null || Object.getPrototypeOf(value) !== Object.prototype)
    return undefined;
  const shape = Shape.of(value);
  if (!shape) return undefined;
  const parts = blanks<unknown>(shape.size);
  let count = 0;
  for (const name in value) {
    const part = (value as Record<string, unknown>)[name];
    if (typeof part === 'object' && part !== null) return undefined;
    parts[count++] = part;
  }
  return count === shape.size ? shape.make(parts) : undefined;
}

/** Whether `working`, a clone that user code has had, still equals `stored`. The order of entries counts. */
export function unchanged(stored: unknown, working: unknown): boolean {
  if (typeof stored !== 'object' || stored === null || typeof working !== 'object' || working === null) {
    return Object.is(stored, working);
  }
  const prototype: unknown = Object.getPrototypeOf(stored);
  if (prototype !== Object.getPrototypeOf(working)) return false;
  if (Array.isArray(stored)) {
    const items = working as unknown[];
    return stored.length === items.length && stored.every((item, index) => unchanged(item, items[index]));
  }
  if (prototype === Object.prototype) return unchanged(Object.entries(stored), Object.entries(working));
  if (stored instanceof Map || stored instanceof Set) return unchanged([...stored], [...(working as Set<unknown>)]);
  return isDeepStrictEqual(stored, working);
}

/** A copy of the value, or a description of it when it cannot be stored. For dead letters, which must never fail. */
export function storableOrText(value: unknown): unknown {
  try {
    return new Copier().copy(value, 'The value');
  } catch {
    return inspect(value, { depth: 4, maxStringLength: 1000, maxArrayLength: 50 }).slice(0, 65_536).toWellFormed();
  }
}

function cloneBytes(bytes: Uint8Array): Uint8Array {
  return Buffer.isBuffer(bytes) ? Buffer.from(bytes) : bytes.slice();
}

function explain({ reason, path, ancestors }: Unstorable): string {
  const at = (steps: string[]): string => (steps.length === 0 ? 'it' : `value${steps.join('')}`.slice(0, 200));
  if (reason !== undefined) return `${at(path)} is ${reason}`;
  const repeat = ancestors.findIndex((ancestor, index) => ancestors.indexOf(ancestor) < index);
  return repeat < 0 ? `it nests deeper than ${MAX_NESTING} levels` : `${at(path.slice(0, repeat))} is a cycle`;
}

function refusal(what: string, name: string | undefined, reason: string, { code }: { code: string }): TerminalError {
  const subject = name === undefined ? what : `${what} '${name}'`;
  const advice = code === 'unstorable' ? ' Use plain objects, arrays, Maps, Sets, Dates, bytes and primitives.' : '';
  return new TerminalError(`${subject} cannot be stored: ${reason}.${advice}`, { code });
}
