import { foundInSource } from './sources.js';

/** The HTTP API has a report of its own, the command line repeats its codes, and base/errors.ts only shows an example. */
const ELSEWHERE = ['http/', 'cli/', 'base/errors.ts'];

/** Every `code` that Keyloom gives an error, which the source must write as `code: '…'`. */
export function errorCodesReport(): string {
  const codes = foundInSource(/(?<=\bcode: (?:'[a-z-]+' \| )*')[a-z-]+(?=')/g, ELSEWHERE);
  // A savepoint's request can end with this code, which the client turns into a TimeoutError.
  return [...new Set(codes.filter((code) => code !== 'timeout'))].sort().join('\n');
}
