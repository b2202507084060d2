// The entry points that package.json exports. Each is `index` in its folder.
import { readFileSync } from 'node:fs';

const { exports } = JSON.parse(readFileSync(new URL('../package.json', import.meta.url), 'utf8'));

/** `folder` is relative to src and dist, and `name` is a word for the entry point. */
export const ENTRY_POINTS = Object.keys(exports)
  .filter((folder) => folder !== './package.json')
  .map((folder) => ({ folder, name: folder.slice(2) || 'index' }));
