import { existsSync, readdirSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { ROOT } from '../cli/keyloom.js';
import { blocksOf, DOCS, headingsIn, PAGES, section, textOf, tokensIn } from './pages.js';

function linksOf(page: string): string[] {
  const blocks = blocksOf(page);
  const links = [...tokensIn(blocks, 'link'), ...tokensIn(blocks, 'image')].map(({ href }) => href);
  return links.filter((href) => !/^https?:/.test(href));
}

function leadsSomewhere(from: string, href: string): boolean {
  const [path, anchor] = href.split('#');
  const target = path ? join(dirname(from), path) : from;
  if (!existsSync(join(ROOT, target))) return false;
  return anchor === undefined || headingsIn(blocksOf(target)).some((heading) => heading.anchor === anchor);
}

const filesIn = (folder: string): string[] =>
  readdirSync(join(ROOT, folder), { recursive: true, encoding: 'utf8' }).map((name) => `${folder}/${name}`);

test('every relative link leads to a file, and to a heading if it names one', () => {
  const broken = PAGES.flatMap((page) =>
    linksOf(page)
      .filter((href) => !leadsSomewhere(page, href))
      .map((href) => `${page}: ${href}`),
  );
  expect(broken).toEqual([]);
});

test("the README's table has every page", () => {
  const linked = tokensIn(tokensIn(blocksOf('README.md'), 'table'), 'link').map(({ href }) => href);
  expect(DOCS.filter((page) => !linked.includes(page))).toEqual([]);
});

test('the pages that errors and comments name exist', () => {
  const sources = filesIn('src').filter((name) => /\.(tsx?|js|lua)$/.test(name));
  const named = sources.flatMap((name) => textOf(name).match(/docs\/[\w-]+\.md(#[\w-]+)?/g) ?? []);
  expect(named).toContain('docs/redis.md');
  expect(named.filter((href) => !leadsSomewhere('README.md', href))).toEqual([]);
});

test('the files and npm scripts that the manual names exist', () => {
  const { scripts } = JSON.parse(textOf('package.json'));
  const missing = PAGES.flatMap((page) => {
    const paths = tokensIn(blocksOf(page), 'codespan')
      .map(({ text }) => text)
      .filter((text) => /^(src|test|bench|deploy|examples|scripts|templates)\/[a-z\d./-]*$/.test(text));
    const commands = Array.from(textOf(page).matchAll(/npm run ([a-z][a-z:-]*[a-z])/g), (match) => match[1]!);
    return [
      ...paths.filter((path) => !existsSync(join(ROOT, path))),
      ...commands.filter((name) => !(name in scripts)),
    ].map((name) => `${page}: ${name}`);
  });
  expect(missing).toEqual([]);
});

test('the tests that the guarantees cite exist', () => {
  const cited = tokensIn(section('guarantees.md'), 'table')
    .filter(({ header }) => header.at(-1)!.text === 'shown by')
    .flatMap(({ rows }) => rows.flatMap((row) => tokensIn(row.at(-1)!.tokens, 'codespan')))
    .map(({ text }) => text);
  const tests = filesIn('test').map((name) => name.replace(/^test\/|(\.live)?\.test\.ts$/g, ''));
  expect(cited).toContain('soak');
  expect(cited.filter((name) => !tests.includes(name))).toEqual([]);
});
