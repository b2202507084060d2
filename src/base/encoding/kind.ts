const TYPED_ARRAYS = {
  Uint8Array,
  Int8Array,
  Uint8ClampedArray,
  Int16Array,
  Uint16Array,
  Int32Array,
  Uint32Array,
  Float32Array,
  Float64Array,
  BigInt64Array,
  BigUint64Array,
};

const OTHER_KINDS = ['Object', 'Array', 'Map', 'Set', 'Date', 'Promise'] as const;

export type TypedArrayKind = keyof typeof TYPED_ARRAYS;

/** The built-in class that an object is a direct instance of, or `other`. */
export type Kind = (typeof OTHER_KINDS)[number] | TypedArrayKind | 'Buffer' | 'other';

const KINDS: ReadonlySet<string> = new Set([...OTHER_KINDS, ...Object.keys(TYPED_ARRAYS)]);
const kindByPrototype = new WeakMap<object, Kind>([[Buffer.prototype, 'Buffer']]);

/**
 * Tells built-in classes apart in any realm. Each `vm` context has its own `Object`, `Array` and so on, and Jest runs
 * tests in one, so that what `fetch` or `structuredClone` gives there fails `instanceof`.
 */
export function kindOf(value: object): Kind {
  const prototype: object | null = Object.getPrototypeOf(value);
  if (prototype === Object.prototype || prototype === null) return 'Object';
  if (prototype === Array.prototype) return 'Array';
  // Fake timers replace the global `Date` with a class of their own.
  if (prototype === Date.prototype) return 'Date';
  let kind = kindByPrototype.get(prototype);
  if (kind === undefined) {
    kind = builtInKindOf(prototype);
    kindByPrototype.set(prototype, kind);
  }
  return kind;
}

/** A copy of a typed array from any realm, which belongs to this one. */
export function copyTypedArray(items: ArrayBufferView, kind: TypedArrayKind): ArrayBufferView {
  return new (TYPED_ARRAYS[kind] as new (items: ArrayBufferView) => ArrayBufferView)(items);
}

/** Recognizes a built-in class by its native source text, since a user's class may have the same name. */
function builtInKindOf(prototype: object): Kind {
  const type: unknown = Object.getOwnPropertyDescriptor(prototype, 'constructor')?.value;
  if (typeof type !== 'function' || type.prototype !== prototype) return 'other';
  const name = /^function (\w+)\(\) \{ \[native code\] \}$/.exec(Function.prototype.toString.call(type))?.[1];
  return name !== undefined && KINDS.has(name) ? (name as Kind) : 'other';
}
