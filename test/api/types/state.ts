// Only compiled, never run.
import { type StateField, type ValueState, value } from 'keyloom';
import { expectTypeOf } from 'vitest';

type Value<T> = StateField<ValueState<T>, T>;

// None of these initial values is taken for options.
expectTypeOf(value(0)).toEqualTypeOf<Value<number>>();
expectTypeOf(value({ ttl: 60, host: '' })).toEqualTypeOf<Value<{ ttl: number; host: string }>>();
expectTypeOf(value({ version: 1 }, {})).toEqualTypeOf<Value<{ version: number }>>();
expectTypeOf(value<Record<string, number>>({})).toEqualTypeOf<Value<Record<string, number>>>();
expectTypeOf(value<{ version: number } | null>(null)).toEqualTypeOf<Value<{ version: number } | null>>();
expectTypeOf(value<string>(undefined, { ttl: '1h' })).toEqualTypeOf<Value<string | undefined>>();
expectTypeOf(value(JSON.parse('1'))).toExtend<StateField>();
expectTypeOf(value({})).toExtend<StateField>();
export const generic = <T>(initial: T): Value<T> => value(initial);
