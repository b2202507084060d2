import { inspect } from 'node:util';
import { toJsonText } from '../../connectors/files/json-text.js';
import { counted, printable, show } from '../../describe.js';
import type { DeadLetter } from '../../index.js';
import { stderrLogger as log } from '../../log.js';
import { type Command, EXIT, JOB_FLAGS } from '../command.js';
import { withJobClient } from '../job-client.js';

const DEFAULT_LIMIT = 100;
const MAX_LIMIT = 1_000_000;

export const deadLetters: Command = {
  name: 'dead-letters list',
  isDefault: true,
  summary: "List a job's dead letters",
  arguments: '[JOB]',
  flags: {
    ...JOB_FLAGS,
    limit: { value: 'N', help: `List at most N. Default: ${DEFAULT_LIMIT}` },
    json: { help: 'Print a JSON array, with whole values and stacks' },
  },
  examples: ['keyloom dead-letters job.ts', 'keyloom dead-letters bank --redis redis://127.0.0.1:6379 --json'],

  async run(args, flags) {
    const limit = flags.wholeNumber('limit', 1, MAX_LIMIT) ?? DEFAULT_LIMIT;
    const json = flags.isOn('json');
    await withJobClient(args.optional('JOB'), flags, async (client, name) => {
      const found = await client.deadLetters({ limit: limit + 1 });
      const letters = found.slice(0, limit);
      if (json) printJson(letters);
      else for (const letter of letters) console.log(describe(letter));

      if (found.length > limit) log.info(`Job ${name} has more dead letters than these ${limit}: raise --limit.`);
      else if (!json) log.info(`Job ${name} has ${counted(letters.length, 'dead letter')}.`);
    });
    return EXIT.ok;
  },
};

function printJson(letters: DeadLetter[]): void {
  console.log('[');
  for (const [index, letter] of letters.entries()) {
    // What `printable` spells out is, inside JSON text, an escape for the same character.
    console.log(printable(toJsonText(letter)) + (index < letters.length - 1 ? ',' : ''));
  }
  console.log(']');
}

function describe({ id, at, operator, key, handler, timer, place, error, attempts, value }: DeadLetter): string {
  const rows = {
    operator,
    key: key === undefined ? undefined : show(key),
    handler,
    timer,
    place,
    error: `${error.name}: ${error.message}`,
    attempts: attempts > 1 ? String(attempts) : undefined,
    value: inspect(value, { depth: 4, compact: true, breakLength: Infinity, maxStringLength: 500 }),
  };
  const lines = Object.entries(rows).flatMap(([label, text]) =>
    text === undefined ? [] : [`  ${label.padEnd(9)} ${printable(text)}\n`],
  );
  return `${id} at ${new Date(at).toISOString()}\n${lines.join('')}`;
}
