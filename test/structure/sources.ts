import { readdirSync, readFileSync } from 'node:fs';
import { posix } from 'node:path';

/** The text of each file, by its path below src. */
export type Sources = ReadonlyMap<string, string>;

export interface Import {
  from: string;
  /** A path below src, or the name of a package as it was written. */
  to: string;
  isPackage: boolean;
  /** The compiler leaves it out. */
  isType: boolean;
}

const STATEMENT = /^(?:import|export)\s+(?:(type\s)?[^;'"()=]*?\bfrom\s*)?'([^']+)'/gm;
/** A dynamic import, or a type such as `typeof import('x')` or, in JavaScript, `{import('x').Y}`. */
const CALL = /(typeof |[{<] ?)?\bimport\(\s*'([^']+)'/g;

export function readSources(): Sources {
  const root = new URL('../../src/', import.meta.url);
  const paths = readdirSync(root, { recursive: true, encoding: 'utf8' }).filter((path) =>
    /\.(tsx?|c?js|lua)$/.test(path),
  );
  return new Map(paths.sort().map((path) => [path, readFileSync(new URL(path, root), 'utf8')]));
}

export function withoutComments(text: string): string {
  return text.replace(/^\s*(\/\*[\s\S]*?\*\/|\/\/.*|--.*)/gm, '');
}

export function importsOf(sources: Sources): Import[] {
  return [...sources].flatMap(([from, text]) =>
    [...text.matchAll(STATEMENT), ...withoutComments(text).matchAll(CALL)].flatMap(([, type, name]): Import[] => {
      const isType = type !== undefined;
      if (!name!.startsWith('.')) return [{ from, to: name!, isPackage: true, isType }];
      if (name!.endsWith('.css')) return [];
      const path = posix.join(posix.dirname(from), name!);
      const to = ['.ts', '.tsx'].map((ending) => path.replace(/\.js$/, ending)).find((each) => sources.has(each));
      return [{ from, to: to ?? path, isPackage: false, isType }];
    }),
  );
}
