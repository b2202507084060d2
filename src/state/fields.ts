import { show } from '../describe.js';
import { type Duration, positiveMs } from '../duration.js';
import { Copier } from '../encoding/storable.js';
import { SetupError } from '../errors.js';
import { checkFunction, checkOptions } from '../settings.js';
import { VERSION_OPTIONS, type Versioning, type VersionOptions, versioningOf } from './versions.js';

/** Options of every kind of state. `T` is what it stores: the value, an item, an entry's value or the accumulator. */
export interface StateOptions<T = unknown> extends VersionOptions<T> {
  /** Forgets a value this long after it was last written. List items and map entries expire one by one. */
  ttl?: Duration;
  /** Makes reading refresh the `ttl` too. */
  refreshOnRead?: boolean;
}

/** One value per key. */
export interface ValueState<T> {
  /** The value, or the initial one if none is set. */
  get(): T;
  set(value: T): void;
  /** Sets the value to what `change` makes of it, and returns that. */
  update(change: (value: T) => T): T;
  /** Goes back to the initial value, and frees the storage. */
  clear(): void;
}

/** A list per key. Adding costs the same however long it is. */
export interface ListState<T> {
  add(item: T): void;
  /** The items, oldest first. */
  values(): T[];
  size(): number;
  clear(): void;
}

/** What can be the key of a map entry. */
export type MapKey = string | number | bigint | boolean;

/** A map per key. Changing one entry costs the same however many there are. */
export interface MapState<K extends MapKey, V> {
  get(key: K): V | undefined;
  set(key: K, value: V): void;
  has(key: K): boolean;
  /** Returns whether there was such an entry. */
  delete(key: K): boolean;
  /** All entries, in no promised order. */
  entries(): [K, V][];
  size(): number;
  clear(): void;
}

/** A running result per key, which keeps an accumulator and not what was added. */
export interface AggregatingState<In, Out> {
  add(item: In): void;
  get(): Out;
  clear(): void;
}

/** Folds items into an accumulator, which must be storable. The functions may change it in place. */
export interface Aggregator<In, Accumulator, Out> {
  create(): Accumulator;
  add(accumulator: Accumulator, item: In): Accumulator;
  result(accumulator: Accumulator): Out;
  /** Joins two accumulators. Session windows need it. */
  merge?(first: Accumulator, second: Accumulator): Accumulator;
}

/** The declaration of one piece of state. A handler sees it as `Handle`, and `client.state` as `Snapshot`. */
export interface StateField<Handle = unknown, Snapshot = unknown> {
  readonly kind: 'value' | 'list' | 'map' | 'reducing' | 'aggregating';
  /** Carries the types; absent at run time. */
  readonly types?: { handle: Handle; snapshot: Snapshot };
  /** @internal */
  readonly ttlMs: number | undefined;
  /** @internal */
  readonly refreshOnRead: boolean;
  /** @internal */
  readonly versioning: Versioning;
  /** @internal */
  readonly initial?: unknown;
  /** @internal */
  readonly aggregator?: Aggregator<unknown, unknown, unknown>;
  /** @internal */
  readonly raw?: boolean;
}

/** State declarations by name. Stored state follows the names. */
export type StateFields = Record<string, StateField>;

/** What `ctx.state` holds for the given declarations. */
export type StateOf<S extends StateFields> = { readonly [Name in keyof S]: NonNullable<S[Name]['types']>['handle'] };

/** What `client.state` returns for the given declarations. */
export type SnapshotOf<S extends StateFields> = { [Name in keyof S]: NonNullable<S[Name]['types']>['snapshot'] };

/** Declares one value per key, which is `initial` until it is set. */
export function value<T>(initial: T, options?: StateOptions<NoInfer<T>>): StateField<ValueState<T>, T>;
/** Declares one value per key, which is `undefined` until it is set. */
export function value<T>(
  initial?: undefined,
  options?: StateOptions<NoInfer<T> | undefined>,
): StateField<ValueState<T | undefined>, T | undefined>;
export function value(initial?: unknown, options?: StateOptions): StateField {
  return { ...declare('value', options), initial: new Copier().copy(initial, 'The initial value') };
}

/** Declares a list per key. */
export function list<T>(options?: StateOptions<T>): StateField<ListState<T>, T[]> {
  return declare('list', options);
}

/** Declares a map per key. */
export function map<K extends MapKey, V>(options?: StateOptions<V>): StateField<MapState<K, V>, Map<K, V>> {
  return declare('map', options);
}

/** Declares a value per key that `reduce` combines with each item added. It is `undefined` before the first. */
export function reducing<T>(
  reduce: (result: T, item: T) => T,
  options?: StateOptions<NoInfer<T>>,
): StateField<AggregatingState<T, T | undefined>, T | undefined> {
  checkFunction(reduce, 'The argument of reducing()');
  const aggregator: Aggregator<T, T | undefined, T | undefined> = {
    create: () => undefined,
    add: (result, item) => (result === undefined ? item : reduce(result, item)),
    result: (result) => result,
  };
  return { ...declare<never, never>('reducing', options), aggregator };
}

/** Declares an accumulator per key, such as `aggregating(average())`. */
export function aggregating<In, Accumulator, Out>(
  aggregator: Aggregator<In, Accumulator, Out>,
  options?: StateOptions<NoInfer<Accumulator>>,
): StateField<AggregatingState<In, Out>, Out> {
  for (const name of ['create', 'add', 'result'] as const) {
    checkFunction(aggregator?.[name], `The ${name} of an aggregator`);
  }
  return { ...declare<never, never>('aggregating', options), aggregator };
}

/**
 * For built-in operators: values are stored and handed out as they are, unchecked and uncopied. In return the operator
 * stores only storable values that nothing else holds, and never changes one in place while its attempt can still fail.
 */
export function raw<Field extends StateField>(field: Field): Field {
  return { ...field, raw: true };
}

export function checkStateFields(fields: StateFields, owner: string): void {
  for (const [name, field] of Object.entries(fields)) {
    if (name.startsWith('$')) throw new SetupError(`The state '${name}' of ${owner} may not start with '$'.`);
    if (typeof field?.kind !== 'string') {
      throw new SetupError(
        `The state '${name}' of ${owner} is ${show(field)}: declare it with value(), list(), map(), reducing() or aggregating().`,
      );
    }
  }
}

function declare<Handle, Snapshot>(kind: StateField['kind'], options: StateOptions = {}): StateField<Handle, Snapshot> {
  checkOptions(options, `${kind}()`, ['ttl', 'refreshOnRead', ...VERSION_OPTIONS]);
  const ttlMs = options.ttl === undefined ? undefined : positiveMs(options.ttl, `The ttl of ${kind}()`);
  const refreshOnRead = ttlMs !== undefined && options.refreshOnRead === true;
  return { kind, ttlMs, refreshOnRead, versioning: versioningOf(options, `${kind}()`) };
}
