import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import Slugger from 'github-slugger';
import { lexer, type MarkedToken, type Token, walkTokens } from 'marked';
import { ROOT } from '../cli/keyloom.js';

/** The pages in `docs`, as paths from the root. */
export const DOCS: string[] = readdirSync(join(ROOT, 'docs'))
  .filter((name) => name.endsWith('.md'))
  .map((name) => `docs/${name}`);

/** Every page that a reader can reach from the README. */
export const PAGES: string[] = [
  'README.md',
  'CONTRIBUTING.md',
  'bench/README.md',
  'test/flink/README.md',
  'test/soak/README.md',
  ...DOCS,
  ...readdirSync(join(ROOT, 'examples')).map((name) => `examples/${name}/README.md`),
].filter((page) => existsSync(join(ROOT, page)));

export const textOf = (page: string): string => readFileSync(join(ROOT, page), 'utf8');

const parsed = new Map<string, Token[]>();

/** A page's headings, paragraphs, tables and code blocks, in order. */
export function blocksOf(page: string): Token[] {
  const blocks = parsed.get(page) ?? lexer(textOf(page)).filter(({ type }) => type !== 'space');
  parsed.set(page, blocks);
  return blocks;
}

/** All tokens of one type, at any depth. */
export function tokensIn<Type extends MarkedToken['type']>(blocks: Token[], type: Type) {
  const found: Extract<MarkedToken, { type: Type }>[] = [];
  walkTokens(blocks, (token) => {
    if (token.type === type) found.push(token as (typeof found)[number]);
  });
  return found;
}

/** A page's headings, each with the anchor that GitHub gives it. */
export function headingsIn(blocks: Token[]) {
  const slugger = new Slugger();
  return tokensIn(blocks, 'heading').map((heading) => ({ heading, anchor: slugger.slug(heading.text) }));
}

/** The blocks under `page.md#anchor`, with those of its subsections. Without an anchor, the whole page. */
export function section(address: string): Token[] {
  const [page, anchor] = address.split('#');
  const blocks = blocksOf(`docs/${page}`);
  if (anchor === undefined) return blocks;
  const heading = headingsIn(blocks).find((found) => found.anchor === anchor)?.heading;
  if (!heading) throw new Error(`The manual has no section ${address}.`);
  const rest = blocks.slice(blocks.indexOf(heading) + 1);
  const end = rest.findIndex((block) => block.type === 'heading' && block.depth <= heading.depth);
  return end < 0 ? rest : rest.slice(0, end);
}

/** The name that a sample gives itself in its first line, as in `// job.ts`. */
export const fileNameOf = (code: string): string | undefined => /^\/\/ ([\w.-]+\.[jt]s)\n/.exec(code)?.[1];
