// Validates the fields of a request with zod, and words the first fault as the API's error message.
import * as z from 'zod';
import { messageOf, show } from '../base/describe.js';
import { invalid } from './problem.js';

type Part = 'headers' | 'query' | 'body';
type Values = Record<string, unknown>;

/** The requirement of a field whose rules `requirementOf` has no words for. */
const AS_DESCRIBED = 'as /v1/openapi.json describes it';

/**
 * Returns the parsed fields, or throws a `Problem` for the first unknown field, or else for the first bad one in the
 * schema's order. A message that the schema gives itself is used as it is, so it must be a whole sentence.
 */
export function validate<Schema extends z.ZodObject>(schema: Schema, given: Values, part: Part): z.output<Schema> {
  const values = { ...given };
  for (const [name, field] of Object.entries(schema.shape)) {
    // Many languages write null for what is not set.
    if (values[name] === null && !z.safeParse(field, null).success) delete values[name];
  }
  // The empty message stands in for zod's own, which users can change for the whole process.
  const result = schema.safeParse(values, { error: () => '', reportInput: true });
  if (result.success) return result.data;

  const { issues } = result.error;
  const unknown = issues.find((issue) => issue.code === 'unrecognized_keys' && issue.path.length === 0);
  if (unknown?.code === 'unrecognized_keys') {
    const known = Object.keys(schema.shape).join(', ');
    throw invalid(`The ${part} has no field ${show(unknown.keys[0])}; its fields are ${known}.`);
  }
  const { path, message, input } = issues[0]!;
  const name = String(path[0]);
  if (values[name] === undefined) throw invalid(`The ${part} lacks the field '${name}'.`);
  // A fault inside a list is reported for the whole list.
  const value = path.length === 1 ? input : values[name];
  throw invalid(message || mustBe(name, value, requirementOf(schema.shape[name])));
}

/** The usual message for a field with a wrong value. */
export function mustBe(name: string, value: unknown, requirement: string): string {
  return `The field '${name}' is ${show(value)}, but it must be ${requirement}.`;
}

/** A whole number in a query, where every value arrives as text. */
export function queryInteger(min: number, max: number): z.ZodType<number> {
  const fromDigits = (value: unknown): unknown => (/^\d+$/.test(String(value)) ? Number(value) : value);
  return z.preprocess(fromDigits, z.int().min(min).max(max));
}

/** Makes a zod transform of a function that throws for a bad value. The caller gets the error's message. */
export function parsedBy<In, Out>(parse: (value: In) => Out): (value: In, context: z.RefinementCtx) => Out {
  return (value, context) => {
    try {
      return parse(value);
    } catch (error) {
      context.addIssue(messageOf(error));
      return z.NEVER;
    }
  };
}

/** What a field's schema asks for, to complete "but it must be …". */
function requirementOf(field: z.ZodType): string {
  const schema = z.toJSONSchema(field, { unrepresentable: 'any' });
  const { type, enum: choices, minimum, maximum, maxItems, items } = schema;
  const hasFurtherRules = ['minLength', 'maxLength', 'pattern', 'minItems'].some((rule) => rule in schema);
  if (hasFurtherRules) return AS_DESCRIBED;
  if (choices) return `one of ${choices.join(', ')}`;
  if (type === 'boolean') return 'true or false';
  if (type === 'integer') return `a whole number, from ${minimum} to ${maximum}`;
  if (type === 'string') return 'text';
  if (maxItems !== undefined && Object(items).type === 'string') return `a list of at most ${maxItems} texts`;
  return AS_DESCRIBED;
}
