import { isUtf8 } from 'node:buffer';
import { messageOf } from '../describe.js';
import { TerminalError } from '../errors.js';

const SUSPECT = /\d{16}|\d[eE]\+?\d{3}/;
/** The start or end of a string, an escape, or a number. */
const TOKEN = /"|\\.|-?\d[\d.eE+-]*/gs;

/** Parses a caller's JSON, and refuses a number that would silently become another, such as a 64-bit id. */
export function parseExactJson(json: string | Uint8Array, what: string): unknown {
  const refuse = (reason: string): never => {
    throw new TerminalError(`${what} ${reason}.`, { code: 'invalid-request' });
  };
  if (typeof json !== 'string' && !isUtf8(json)) refuse('is not valid UTF-8');
  // The decoder drops a byte order mark.
  const text = typeof json === 'string' ? json : new TextDecoder().decode(json);
  let value: unknown;
  try {
    value = JSON.parse(text);
  } catch (error) {
    refuse(`is not valid JSON: ${messageOf(error)}`);
  }
  if (!SUSPECT.test(text)) return value;
  let inString = false;
  for (const [token] of text.matchAll(TOKEN)) {
    if (token === '"') inString = !inString;
    else if (!inString && !isKept(token))
      refuse(`holds the number ${token.slice(0, 40)}, which JavaScript cannot hold exactly: give it as a string`);
  }
  return value;
}

/** A fraction is rounded as in every language. */
function isKept(token: string): boolean {
  const number = Number(token);
  if (!Number.isFinite(number)) return false;
  return Number.isSafeInteger(number) || /[.eE]/.test(token);
}
