import { readFileSync } from 'node:fs';
import { createContext, runInContext } from 'node:vm';
import fc from 'fast-check';

const LIBRARY_FILES = ['msgpackr/pack.js', 'msgpackr/unpack.js', 'papaparse/papaparse.js'];

function propertiesUsedIn(file: string): string[] {
  const source = readFileSync(new URL(`../../node_modules/${file}`, import.meta.url), 'utf8');
  return Array.from(source.matchAll(/[\w\])]\.([A-Za-z_$][\w$]*)/g), (match) => match[1]!);
}

/** Every property name that the encoding libraries use, read from their source so that a new version brings its own. */
export const INTERNAL_NAMES: readonly string[] = [
  ...new Set([
    ...LIBRARY_FILES.flatMap(propertiesUsedIn),
    ...Object.getOwnPropertyNames(Object.prototype),
    ...['then', 'toJSON', 'length', '__proto_'],
  ]),
].filter((name) => name !== '__proto__');

/** One of those. Names with underscores in front are the likeliest to be a library's own, so half of the draws are such. */
export const internalName: fc.Arbitrary<string> = fc.oneof(
  fc.constantFrom(...INTERNAL_NAMES),
  fc.constantFrom(...INTERNAL_NAMES.filter((name) => name.startsWith('__'))),
);

/** Arrays with holes, which come back filled with `undefined`. */
export const sparseArrayOf = (item: fc.Arbitrary<unknown>): fc.Arbitrary<unknown[]> =>
  fc.sparseArray(item, { maxLength: 40, maxNumElements: 3 });

/** One part that is referred to from several places. */
export const sharing = (part: fc.Arbitrary<unknown>): fc.Arbitrary<unknown> =>
  part.map((shared) => [shared, { shared }]);

const realm = createContext();

/** Evaluates an expression in another realm, as Jest does with a test. */
export const inOtherRealm = <T>(expression: string): T => runInContext(`(${expression})`, realm);

/** The same value, built of another realm's classes. Holes and shared references are kept. */
export const ofOtherRealm = inOtherRealm<(value: unknown) => unknown>(`(whole) => {
  const made = new Map();
  const remake = (value) => {
    if (typeof value !== 'object' || value === null) return value;
    if (!made.has(value)) made.set(value, make(value, Object.prototype.toString.call(value).slice(8, -1)));
    return made.get(value);
  };
  const make = (value, kind) => {
    if (kind === 'Array') return Array.prototype.map.call(Object.assign(new Array(value.length), value), remake);
    if (kind === 'Object') return Object.fromEntries(Object.entries(value).map(([name, part]) => [name, remake(part)]));
    if (kind === 'Map') return new Map(Array.from(value, ([key, item]) => [remake(key), remake(item)]));
    if (kind === 'Set') return new Set(Array.from(value, remake));
    return value.constructor.name === 'Buffer' ? value : new globalThis[kind](value);
  };
  return remake(whole);
}`);

/** An array of two references to an array of two references to ..., which written out has 2 ** `levels` leaves. */
export const doubled = (levels: number, leaf: unknown = 0): unknown =>
  Array.from({ length: levels }).reduce((inner) => [inner, inner], leaf);

export const hugeSparseArray = (): unknown[] => Object.assign([], { 1e9: 1 });

export function revokedProxy(): object {
  const { proxy, revoke } = Proxy.revocable({}, {});
  revoke();
  return proxy;
}
