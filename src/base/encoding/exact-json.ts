import { isUtf8 } from 'node:buffer';
import { messageOf } from '../describe.js';
import { TerminalError } from '../errors.js';
import { type BigIntegers, firstBigInteger, replaceNumbers, restoreBigIntegers } from './big-integers.js';

const LARGE_EXPONENT = /\d[eE]\+?\d{3}|\d{200}/;

/** What to do with whole numbers beyond 2⁵³, and how the caller can choose that. */
export interface BigIntegerChoice {
  as: BigIntegers | undefined;
  /** Completes "give it as a string, or …". */
  advice: string;
}

/** Parses a caller's JSON, and refuses a number that would silently become another, such as a 64-bit id. */
export function parseExactJson(json: string | Uint8Array, what: string, bigIntegers?: BigIntegerChoice): unknown {
  const refuse = (reason: string): never => {
    throw new TerminalError(`${what} ${reason}.`, { code: 'invalid-request' });
  };
  const refuseNumber = (number: string, or = ''): never =>
    refuse(`holds the number ${number.slice(0, 40)}, which JavaScript cannot hold exactly: give it as a string${or}`);
  if (typeof json !== 'string' && !isUtf8(json)) refuse('is not valid UTF-8');
  // The decoder drops a byte order mark.
  const text = typeof json === 'string' ? json : new TextDecoder().decode(json);
  let value: unknown;
  try {
    value = JSON.parse(text);
    if (bigIntegers?.as) value = restoreBigIntegers(text, value, bigIntegers.as);
  } catch (error) {
    refuse(`is not valid JSON: ${messageOf(error)}`);
  }
  const digits = bigIntegers?.as ? undefined : firstBigInteger(text);
  if (digits !== undefined) refuseNumber(digits, bigIntegers && `, or ${bigIntegers.advice}`);
  // A fraction is rounded as in every language, but it must not overflow.
  if (LARGE_EXPONENT.test(text)) {
    replaceNumbers(text, (number) => (Number.isFinite(+number) || /^-?\d+$/.test(number) ? '' : refuseNumber(number)));
  }
  return value;
}
