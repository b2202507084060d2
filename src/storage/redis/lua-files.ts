import { readFileSync } from 'node:fs';

/** The text of `lua/NAME.lua`. The build replaces this module with one that holds the text of every such file. */
export function luaFile(name: string): string {
  return readFileSync(new URL(`./lua/${name}.lua`, import.meta.url), 'utf8');
}
