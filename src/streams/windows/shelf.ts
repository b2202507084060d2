import type { OperatorContext } from '../../actors/operator.js';
import { type MapState, map, raw, type StateField, type ValueState, value } from '../../state/fields.js';

// What grows with a window's records is kept in one small entry each, so that adding one never rewrites the others.
// Each entry links to the one before it, and the window holds only the ends. The names and tuples are a stored format.

export type StoredItem = [previous: number, mark: number, record: unknown];

export type ShelfState = {
  /** Records by their serial number, which rises in order of arrival. */
  items: StateField<MapState<number, StoredItem>>;
  /** The members of sets, as `<set>:<member>`, each with the member added before it. */
  members: StateField<MapState<string, string>>;
  serial: StateField<ValueState<number>>;
};

export const SHELF_STATE: ShelfState = { items: raw(map()), members: raw(map()), serial: raw(value(0)) };

export type ShelfContext = OperatorContext<ShelfState>;

/** A sequence of records. */
export type Chain = readonly [first: number, last: number, size: number];

/** A stored record, which must not be changed. `mark` is its time or its score. */
export interface Item {
  readonly serial: number;
  readonly mark: number;
  readonly record: unknown;
}

/** A set of texts, none of them empty. */
export type MemberSet = readonly [id: number, last: string, size: number];

/** Nothing else may hold `record`. */
export function append(ctx: ShelfContext, chain: Chain | undefined, mark: number, record: unknown): Chain {
  const serial = nextSerial(ctx);
  ctx.state.items.set(serial, [chain ? chain[1] : 0, mark, record]);
  return chain ? [chain[0], serial, chain[2] + 1] : [serial, serial, 1];
}

export function concat(ctx: ShelfContext, head: Chain, tail: Chain): Chain {
  link(ctx, tail[0], head[1]);
  return [head[0], tail[1], head[2] + tail[2]];
}

/** In order of arrival. */
export function itemsOf(ctx: ShelfContext, chain: Chain): Item[] {
  return readChain(ctx.state.items, chain);
}

export function readChain(shelf: { get(serial: number): StoredItem | undefined }, chain: Chain): Item[] {
  const items: Item[] = [];
  for (let serial = chain[1]; serial !== 0; ) {
    const [previous, mark, record] = shelf.get(serial)!;
    items.push({ serial, mark, record });
    serial = previous;
  }
  return items.sort((a, b) => a.serial - b.serial);
}

/** Cuts a chain, given as all its items, down to those that pass the test. */
export function keepOnly(ctx: ShelfContext, items: Item[], test: (index: number) => boolean): Chain | undefined {
  let [first, last, size] = [0, 0, 0];
  for (const [index, { serial }] of items.entries()) {
    if (!test(index)) {
      ctx.state.items.delete(serial);
      continue;
    }
    link(ctx, serial, last);
    first ||= serial;
    last = serial;
    size++;
  }
  if (size > 0) return [first, last, size];
  forgetSerialIfUnused(ctx);
  return undefined;
}

export function dropChain(ctx: ShelfContext, chain: Chain): void {
  const { items } = ctx.state;
  if (items.size() === chain[2]) items.clear();
  else keepOnly(ctx, itemsOf(ctx, chain), () => false);
  forgetSerialIfUnused(ctx);
}

export function include(ctx: ShelfContext, set: MemberSet | undefined, member: string): MemberSet {
  const id = set ? set[0] : nextSerial(ctx);
  const field = `${id}:${member}`;
  if (set && ctx.state.members.has(field)) return set;
  ctx.state.members.set(field, set ? set[1] : '');
  return [id, member, set ? set[2] + 1 : 1];
}

/** Moves the smaller set into the larger. */
export function unite(ctx: ShelfContext, first: MemberSet, second: MemberSet): MemberSet {
  let [larger, smaller] = first[2] >= second[2] ? [first, second] : [second, first];
  for (const member of takeMembers(ctx, smaller)) larger = include(ctx, larger, member);
  return larger;
}

export function dropSet(ctx: ShelfContext, set: MemberSet): void {
  const { members } = ctx.state;
  if (members.size() === set[2]) members.clear();
  else takeMembers(ctx, set);
  forgetSerialIfUnused(ctx);
}

function takeMembers(ctx: ShelfContext, [id, last]: MemberSet): string[] {
  const taken: string[] = [];
  for (let member = last; member !== ''; ) {
    taken.push(member);
    const field = `${id}:${member}`;
    member = ctx.state.members.get(field)!;
    ctx.state.members.delete(field);
  }
  return taken;
}

function link(ctx: ShelfContext, serial: number, previous: number): void {
  const item = ctx.state.items.get(serial)!;
  if (item[0] !== previous) ctx.state.items.set(serial, [previous, item[1], item[2]]);
}

function nextSerial({ state: { serial } }: ShelfContext): number {
  const next = serial.get() + 1;
  serial.set(next);
  return next;
}

function forgetSerialIfUnused({ state }: ShelfContext): void {
  if (state.items.size() === 0 && state.members.size() === 0) state.serial.clear();
}
