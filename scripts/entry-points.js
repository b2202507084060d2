// The entry points that package.json exports. Each is `index` in its folder.
import { readFileSync } from 'node:fs';
import { posix } from 'node:path';

const { exports } = JSON.parse(readFileSync(new URL('../package.json', import.meta.url), 'utf8'));

/**
 * `specifier` is what users import, `folder` is relative to src and dist, and `name` is `index` or the subpath.
 */
export const ENTRY_POINTS = Object.keys(exports)
  .filter((subpath) => subpath !== './package.json')
  .map((subpath) => ({
    specifier: posix.join('keyloom', subpath),
    folder: posix.dirname(posix.relative('dist', exports[subpath].import.default)),
    name: subpath.slice(2) || 'index',
  }));
