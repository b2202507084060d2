import { createHash } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { LUA_KEY_NAMES } from './keys.js';

/** The files in `lua/`, each one atomic step. */
export type ScriptName =
  | 'ask-savepoint'
  | 'commit'
  | 'count-letters'
  | 'crash-report'
  | 'crashes'
  | 'crew'
  | 'cut'
  | 'deliver'
  | 'direct'
  | 'fetch'
  | 'fetch-indexes'
  | 'figures'
  | 'glance'
  | 'has-table'
  | 'inspect'
  | 'join'
  | 'measure'
  | 'new-generation'
  | 'poll'
  | 'publish'
  | 'read-log'
  | 'renew'
  | 'report'
  | 'resign'
  | 'restore'
  | 'scan'
  | 'send'
  | 'send-orders'
  | 'summary'
  | 'survey'
  | 'tail-logs'
  | 'wake'
  | 'want-checkpoint';

export interface Script {
  readonly source: string;
  readonly sha: string;
}

const scripts = new Map<ScriptName, Script>();

const read = (name: string): string => readFileSync(new URL(`./lua/${name}.lua`, import.meta.url), 'utf8');

/** A script with its includes: the key names and the prelude always, and others by a line `--@name`. */
export function script(name: ScriptName): Script {
  let found = scripts.get(name);
  if (!found) {
    const source = read(name)
      .replace(/^--@(\w+)/gm, (_, include: string) => read(include))
      .replace('\n', () => `\n${LUA_KEY_NAMES}${read('prelude')}`);
    found = { source, sha: createHash('sha1').update(source).digest('hex') };
    scripts.set(name, found);
  }
  return found;
}
