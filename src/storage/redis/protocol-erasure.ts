// The scripts that a client runs to erase keys. protocol.ts adds them to its `SCRIPTS`.
import { list, number, raw, text, tuple } from './tuples.js';

/** The arguments and replies of those scripts. */
export const ERASURE_SCRIPTS = {
  'erase-traces': { args: tuple({ reports: list(text), deaths: list(text) }), reply: raw<true>() },
  'read-reports': { args: tuple({}), reply: list(text) },
  'want-purge': { args: tuple({}), reply: number },
};
