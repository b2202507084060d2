import * as keyloom from 'keyloom';
import * as kafka from 'keyloom/kafka';
import * as testing from 'keyloom/testing';
import { expect, test } from 'vitest';
import { compilerErrors } from './compile.js';
import { blocksOf, DOCS, fileNameOf, textOf, tokensIn } from './pages.js';

/** A block in any other language is refused, so that no sample escapes the compiler by its label. */
const LANGUAGES = ['ts', 'js', 'sh', 'json', 'mermaid', ''];

const samples = ['README.md', 'CONTRIBUTING.md', ...DOCS].flatMap((page) => {
  const text = textOf(page);
  let at = 0;
  return tokensIn(blocksOf(page), 'code').map(({ text: code, lang = '', raw }) => {
    at = Math.max(at, text.indexOf(raw, at));
    return { page, line: text.slice(0, at).split('\n').length, code, lang };
  });
});

/** Named after its page and padded to its line, so that an error points into the manual. */
const files = samples
  .filter(({ lang }) => lang === 'ts' || lang === 'js')
  .map(({ page, line, code, lang }, index) => ({
    name: fileNameOf(code) ?? `${page.replace('docs/', '')}.${index}.${lang}`,
    code: '\n'.repeat(line) + code,
    isWhole: /^import /m.test(code),
    isNamed: fileNameOf(code) !== undefined,
  }));

const compile = (chosen: { name: string; code: string }[]): string =>
  compilerErrors(new Map(chosen.map(({ name, code }) => [name, code])));

function exportsAsGlobals(): string {
  const entryPoints = { keyloom, 'keyloom/kafka': kafka, 'keyloom/testing': testing };
  const declarations = Object.entries(entryPoints).flatMap(([entryPoint, exports]) =>
    Object.keys(exports).map((name) => `const ${name}: typeof import('${entryPoint}').${name};`),
  );
  return `export {}; declare global { ${declarations.join('\n')} }`;
}

test('no sample is kept from the compiler, or replaces another', () => {
  expect(samples.filter(({ lang }) => !LANGUAGES.includes(lang))).toEqual([]);
  expect(samples.filter(({ lang, code }) => lang === '' && /^(import|const|await) /m.test(code))).toEqual([]);
  expect(samples.filter(({ code }) => /@ts-(ignore|nocheck)|\bas any\b/.test(code))).toEqual([]);
  const names = files.map(({ name }) => name);
  expect(names).toEqual([...new Set(names)]);
});

test('a sample that has imports compiles as it stands', () => {
  expect(compile(files.filter(({ isWhole }) => isWhole))).toBe('');
});

test("any other sample compiles with Keyloom's exports and the given names", () => {
  const setting = [
    { name: 'exports.ts', code: exportsAsGlobals() },
    { name: 'given.ts', code: textOf('test/docs/given.d.ts') },
  ];
  expect(compile([...setting, ...files.filter(({ isWhole, isNamed }) => isNamed || !isWhole)])).toBe('');
});
