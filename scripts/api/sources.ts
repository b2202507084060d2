import { readdirSync, readFileSync } from 'node:fs';

const SOURCE = new URL('../../src/', import.meta.url);

/** Every match of a global pattern in the source, apart from the paths that begin with one of `except`. */
export function foundInSource(pattern: RegExp, except: string[] = []): string[] {
  return readdirSync(SOURCE, { recursive: true, encoding: 'utf8' })
    .filter((name) => /\.[jt]s$/.test(name) && !except.some((path) => name.startsWith(path)))
    .flatMap((name) => readFileSync(new URL(name, SOURCE), 'utf8').match(pattern) ?? []);
}
