import { readFileSync } from 'node:fs';

/** The text of `lua/NAME.lua`. */
export function luaFile(name: string): string {
  return readFileSync(new URL(`./lua/${name}.lua`, import.meta.url), 'utf8');
}
