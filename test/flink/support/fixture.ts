import { createHash } from 'node:crypto';
import { readFileSync, writeFileSync } from 'node:fs';

interface Named {
  name: string;
}

const fileOf = (family: string): URL => new URL(`../fixtures/${family}.jsonl`, import.meta.url);
const digestOf = (one: Named): string => createHash('sha256').update(JSON.stringify(one)).digest('hex').slice(0, 10);

/** Writes one line for each case: its name, a digest of all that Flink was given, and Flink's answer. */
export function record(family: string, cases: Named[], answers: unknown[]): void {
  const lines = cases.map((one, at) => `${JSON.stringify([one.name, digestOf(one), answers[at]])}\n`);
  writeFileSync(fileOf(family), lines.join(''));
}

/** Flink's recorded answers to these cases. Throws if they were recorded for any others. */
export function recorded<Answer>(family: string, cases: Named[]): Answer[] {
  const lines = readFileSync(fileOf(family), 'utf8').trimEnd().split('\n');
  const stale = (reason: string) =>
    new Error(`The fixture of '${family}' is out of date: ${reason}. Record it again with: npm run test:flink`);
  if (lines.length !== cases.length) throw stale(`it has ${lines.length} answers for ${cases.length} cases`);
  return cases.map((one, at) => {
    const [, digest, answer] = JSON.parse(lines[at]!);
    if (digest !== digestOf(one)) throw stale(`the case ${one.name} has changed`);
    return answer;
  });
}
