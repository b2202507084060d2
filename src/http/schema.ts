// What routes need beyond plain zod to describe their bodies.
import * as z from 'zod';

const names = new Map<z.ZodType, string>();

/** The schemas that the OpenAPI description lists under `components`, with their names. */
export const SCHEMA_NAMES: ReadonlyMap<z.ZodType, string> = names;

/**
 * Gives a schema its name in the OpenAPI description. Zod's own `.meta({ id })` would put the name into a registry
 * that every copy of zod in the process shares, where it could collide with a user's.
 */
export function named<Schema extends z.ZodType>(name: string, schema: Schema): Schema {
  names.set(schema, name);
  return schema;
}

/** A schema that allows every value of type `T`, and is optional only if `T` allows `undefined`. */
type SchemaFor<T> = z.ZodType<undefined extends T ? unknown : NonNullable<unknown> | null> & {
  encode: (value: T) => unknown;
};

/** The schema of a response type. It compiles only if it has exactly the fields of `T`, and allows all their values. */
export function objectOf<T>(fields: { [Name in keyof Required<T>]: SchemaFor<T[Name]> }): z.ZodType<T> {
  return z.object(fields) as z.ZodType as z.ZodType<T>;
}

/** Use this instead of `.nullable()`, which would make the description of a named schema nullable everywhere. */
export function nullable<T>(schema: z.ZodType<T>): z.ZodType<T | null> {
  return z.union([schema, z.null()]);
}

export const EPOCH_MS: z.ZodNumber = z.number().describe('Epoch milliseconds.');

/** A time that may be infinite, which JSON has no number for. */
export const TIME: z.ZodType<number | 'Infinity' | '-Infinity'> = z
  .union([z.number(), z.enum(['Infinity', '-Infinity'])])
  .describe('Epoch milliseconds, or an infinity as text.');
