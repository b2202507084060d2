import type { LuaInput } from '../../base/encoding/lua-pack.js';

/**
 * How one value crosses between TypeScript and Lua. `Sent` is what TypeScript hands over, and `Received` what it gets
 * back. protocol.ts builds the arguments and the reply of every script from these.
 */
export interface LuaType<Sent, Received = Sent> {
  encode(value: Sent): LuaInput;
  /** `value` is what `unpackFromLua` gives. */
  decode(value: unknown): Received;
}

type AnyType = LuaType<never, unknown>;
export type Sent<Type> = Type extends { encode(value: infer Value): LuaInput } ? Value : never;
export type Received<Type> = Type extends { decode(value: unknown): infer Value } ? Value : never;

type Members = Record<string, AnyType>;
type OptionalNames<Of extends Members> = {
  [Name in keyof Of]: undefined extends Sent<Of[Name]> ? Name : never;
}[keyof Of];
type SentMembers<Of extends Members> = { [Name in Exclude<keyof Of, OptionalNames<Of>>]: Sent<Of[Name]> } & {
  [Name in OptionalNames<Of>]?: Sent<Of[Name]>;
};

/** An object in TypeScript and an array in Lua. A member's position is its place in the definition. */
export interface Tuple<Of extends Members = Members>
  extends LuaType<SentMembers<Of>, { [Name in keyof Of]: Received<Of[Name]> }> {
  readonly names: readonly string[];
}

export function tuple<Of extends Members>(members: Of): Tuple<Of> {
  const names = Object.keys(members);
  const types = Object.values(members);
  return {
    names,
    encode: (value) => types.map((type, at) => type.encode((value as Record<string, never>)[names[at]!]!)),
    decode(values) {
      const object: Record<string, unknown> = {};
      for (let at = 0; at < names.length; at++) object[names[at]!] = types[at]!.decode((values as unknown[])[at]);
      return object as Received<Tuple<Of>>;
    },
  };
}

/** A value that crosses without conversion or copy. Every Lua string arrives as a Buffer. */
export function raw<Value extends LuaInput>(): LuaType<Value> {
  return { encode: (value) => value, decode: (value) => value as Value };
}

export const number: LuaType<number> = raw();
export const bytes: LuaType<Buffer> = raw();
export const text: LuaType<string> = { encode: (value) => value, decode: String };
export const boolean: LuaType<boolean> = raw();

/** Text that is one of a few words. */
export function word<Word extends string>(): LuaType<Word> {
  return text as LuaType<Word>;
}

/**
 * `undefined` is `false` in Lua, which is also how Redis gives a script a missing value. A `nil` would end the array.
 */
export function optional<S, R>(type: LuaType<S, R>): LuaType<S | undefined, R | undefined> {
  return {
    encode: (value) => (value === undefined ? false : type.encode(value)),
    decode: (value) => (value === false || value === undefined ? undefined : type.decode(value)),
  };
}

export function list<S, R>(type: LuaType<S, R>): LuaType<readonly S[], R[]> {
  return {
    encode: (values) => values.map((value) => type.encode(value)),
    decode: (values) => (values as unknown[]).map((value) => type.decode(value)),
  };
}
