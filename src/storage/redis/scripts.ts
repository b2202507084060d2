import { createHash } from 'node:crypto';
import { LUA_KEY_NAMES } from './keys.js';
import { luaFile } from './lua-files.js';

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

/** A script with its includes: the key names and the prelude always, and others by a line `--@name`. */
export function script(name: ScriptName): Script {
  let found = scripts.get(name);
  if (!found) {
    const source = luaFile(name)
      .replace(/^--@(\w+)/gm, (_, include: string) => luaFile(include))
      .replace('\n', () => `\n${LUA_KEY_NAMES}${luaFile('prelude')}`);
    found = { source, sha: createHash('sha1').update(source).digest('hex') };
    scripts.set(name, found);
  }
  return found;
}
