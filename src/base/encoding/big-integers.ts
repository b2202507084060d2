import { checkChoice } from '../settings.js';

/** What a whole number beyond 2⁵³ in JSON input becomes, with every digit kept. Smaller numbers stay numbers. */
export type BigIntegers = 'bigint' | 'text';

export const BIG_INTEGERS: readonly BigIntegers[] = ['bigint', 'text'];

/** Rules out most JSON at little cost: 2⁵³ has sixteen digits. */
const MANY_DIGITS = /\d{16}/;
const LONG_NUMBER = /(?:^|[\s:,[])-?\d{16}/;
/** The start or end of a string, an escape, or a number. */
const TOKEN = /"|\\.|-?\d[\d.eE+-]*/gs;
const LONG_INTEGER = /^(-?\d{16,})(?:\.0+)?$/;

export function checkBigIntegers(value: unknown, what: string): BigIntegers | undefined {
  return value === undefined ? undefined : checkChoice(value, what, BIG_INTEGERS);
}

/** Replaces each number literal in valid JSON text by what `replace` returns for it. Strings are left alone. */
export function replaceNumbers(json: string, replace: (number: string) => string): string {
  let inString = false;
  return json.replace(TOKEN, (token) => {
    if (token !== '"') return inString ? token : replace(token);
    inString = !inString;
    return token;
  });
}

/** The first whole number in valid JSON text that `JSON.parse` may round. */
export function firstBigInteger(json: string): string | undefined {
  let first: string | undefined;
  if (!mayHoldBigInteger(json)) return undefined;
  replaceNumbers(json, (number) => {
    first ??= bigDigits(number);
    return number;
  });
  return first;
}

/** `rounded` is what `JSON.parse` made of `json`. The result has every digit, and may reuse parts of `rounded`. */
export function restoreBigIntegers(json: string, rounded: unknown, as: BigIntegers): unknown {
  if (!mayHoldBigInteger(json)) return rounded;
  // Node 20 does not show a reviver the source text, so the numbers are quoted and parsed again.
  const quoted: unknown = JSON.parse(
    replaceNumbers(json, (number) => {
      const digits = bigDigits(number);
      return digits === undefined ? number : `"${digits}"`;
    }),
  );
  return as === 'text' ? quoted : withBigints(rounded, quoted);
}

function mayHoldBigInteger(json: string): boolean {
  return MANY_DIGITS.test(json) && LONG_NUMBER.test(json);
}

function bigDigits(number: string): string | undefined {
  const digits = LONG_INTEGER.exec(number)?.[1];
  return digits === undefined || Number.isSafeInteger(Number(digits)) ? undefined : digits;
}

/** The two values have one structure. Where the first has a number and the second text, a big integer was quoted. */
function withBigints(rounded: unknown, quoted: unknown): unknown {
  if (typeof rounded === 'number') return typeof quoted === 'string' ? BigInt(quoted) : rounded;
  if (typeof rounded !== 'object' || rounded === null) return rounded;
  const parts = rounded as Record<string, unknown>;
  for (const name of Object.keys(parts)) parts[name] = withBigints(parts[name], (quoted as typeof parts)[name]);
  return parts;
}
