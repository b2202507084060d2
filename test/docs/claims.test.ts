import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { ROOT } from '../cli/keyloom.js';
import { readSources } from '../structure/sources.js';
import { blocksOf, section, textOf, tokensIn } from './pages.js';

test('the counts of cases that are compared with Flink are those of its recorded answers', () => {
  const recorded = readdirSync(join(ROOT, 'test/flink/fixtures'))
    .filter((file) => file !== 'key-groups.jsonl')
    .map(
      (file) =>
        [file.replace('.jsonl', ''), textOf(`test/flink/fixtures/${file}`).trimEnd().split('\n').length] as const,
    );
  const stated = tokensIn(blocksOf('test/flink/README.md'), 'table')[0]!.rows.map(
    ([family, cases]) => [family!.text.replaceAll('`', ''), Number(cases!.text)] as const,
  );
  expect(new Map(stated)).toEqual(new Map(recorded));

  const claimed = /more\s+than\s+([\d,]+)\s+seeded\s+cases/.exec(textOf('README.md'))![1]!;
  expect(recorded.reduce((total, [, cases]) => total + cases, 0)).toBeGreaterThan(Number(claimed.replace(',', '')));
});

test('the page of invariants lists exactly the rules that the source asserts', () => {
  const source = [...readSources().values()].join('\n');
  const asserted = source.matchAll(/,\s+'([a-z-]+)',\s+\(\) =>\s+[`']|\bcheck\(\s*'([a-z-]+)',/g);
  const listed = tokensIn(section('invariants.md'), 'table').flatMap(({ rows }) =>
    rows.flatMap(([rules]) => rules!.text.replaceAll('`', '').split(', ')),
  );
  expect(listed.sort()).toEqual([...new Set(Array.from(asserted, (match) => match[1] ?? match[2]))].sort());
});

test('the README shows the job that keyloom init writes, and its commands are the first of getting started', () => {
  const samples = tokensIn(blocksOf('README.md'), 'code');
  expect(samples.map(({ text }) => `${text}\n`)).toContain(textOf('templates/sessions/job.ts'));

  const commands = samples.find(({ lang }) => lang === 'sh');
  const steps = tokensIn(section('getting-started.md'), 'code').filter(({ lang }) => lang === 'sh');
  const firstSteps = steps.slice(0, 3).map(({ text }) => text);
  expect(commands!.text.replace(/ +#.*/g, '')).toBe(firstSteps.join('\n'));
});
