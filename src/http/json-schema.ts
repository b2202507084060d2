/** A JSON Schema. */
export type Schema = Record<string, unknown>;

const typed =
  (type: string) =>
  (description?: string, more: Schema = {}): Schema => ({ type, description, ...more });
export const text = typed('string');
export const integer = typed('integer');
export const number = typed('number');
export const flag = typed('boolean');
export const anything = (description: string): Schema => ({ description });
export const oneOf = (values: string[], description?: string): Schema => text(description, { enum: values });
export const nullable = (schema: Schema): Schema => ({ anyOf: [schema, { type: 'null' }] });
export const listOf = (items: Schema, description?: string): Schema => ({ type: 'array', description, items });
export const ref = (name: string): Schema => ({ $ref: `#/components/schemas/${name}` });

/** A name that ends in `?` may be absent. */
export function object(fields: Record<string, Schema>, more: Schema = {}): Schema {
  const properties = Object.entries(fields).map(([name, schema]) => [name.replace('?', ''), schema]);
  const required = Object.keys(fields).filter((name) => !name.endsWith('?'));
  return { type: 'object', properties: Object.fromEntries(properties), required, ...more };
}

export const EPOCH_MS = number('Epoch milliseconds.');
