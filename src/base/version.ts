import { readFileSync } from 'node:fs';

/** The version of this package. The build replaces this module with one that holds the version itself. */
export function version(): string {
  return JSON.parse(readFileSync(new URL('../../package.json', import.meta.url), 'utf8')).version;
}
