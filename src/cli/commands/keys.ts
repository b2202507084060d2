import { once } from 'node:events';
import { counted, messageOf } from '../../base/describe.js';
import { toShownJson } from '../../base/encoding/json-text.js';
import { stderrLogger as log } from '../../base/log/log.js';
import type { KeyEntry } from '../../client/scan/key-page.js';
import { parseFilter, type StateFilter } from '../../client/scan/state-filter.js';
import { type Command, EXIT, type FlagValues, JOB_FLAGS, JSON_FLAG, UsageError } from '../command.js';
import { withJobClient } from '../job-client.js';
import { printLine, valueText } from '../output.js';

const DEFAULT_LIMIT = 100;
/** The column of keys widens as longer ones are found, up to this. */
const MAX_COLUMN_CHARS = 40;

/** Prints keys as they are found, since there may be more than fit in memory. */
interface Printer {
  print(entries: KeyEntry[]): void;
  end?(): void;
}

const list: Command = {
  name: 'keys',
  summary: 'List the keys of an actor or a step, with their state',
  arguments: 'OPERATOR',
  flags: {
    ...JOB_FLAGS,
    prefix: { value: 'TEXT', help: 'Only keys that begin with this', hasNoVariable: true },
    where: { value: 'FILTER', help: 'Only keys whose state matches, such as status=paid', hasNoVariable: true },
    limit: { value: 'N', help: `Show at most N keys, or all with 0. Default: ${DEFAULT_LIMIT}` },
    ...JSON_FLAG,
  },
  examples: [
    'keyloom keys order --prefix eu- --where status=paid',
    "keyloom keys account --where 'balance<0' --limit 0 --json",
  ],

  async run(args, flags) {
    const limit = (flags.wholeNumber('limit', 0, Number.MAX_SAFE_INTEGER) ?? DEFAULT_LIMIT) || Infinity;
    const query = { operator: args.get('OPERATOR'), prefix: flags.text('prefix') ?? '', filter: filterOf(flags) };
    const printer = flags.isOn('json') ? jsonPrinter() : columnPrinter();
    const { listKeys } = await import('../../client/scan/key-page.js');
    let [shown, unreadable] = [0, 0];
    await withJobClient(undefined, flags, async ({ operations }) => {
      for await (const batch of listKeys(operations.job, query, {})) {
        const entries = batch.slice(0, limit - shown);
        printer.print(entries);
        shown += entries.length;
        unreadable += entries.filter(({ error }) => error).length;
        if (entries.length < batch.length) {
          return log.info(`Only the first ${counted(limit, 'key')} found: raise --limit, or give 0 for all.`);
        }
        if (!(await takesMoreOutput())) return;
      }
      if (shown === 0) log.info(query.prefix || query.filter ? 'No key matches.' : 'No key holds state.');
    });
    printer.end?.();
    if (unreadable > 0) log.warn(`The state of ${counted(unreadable, 'key')} could not be read.`);
    return unreadable > 0 ? EXIT.negative : EXIT.ok;
  },
};

export const keys: Command[] = [list];

function filterOf(flags: FlagValues): StateFilter | undefined {
  const text = flags.text('where');
  try {
    return text === undefined ? undefined : parseFilter(text);
  } catch (error) {
    throw new UsageError(messageOf(error));
  }
}

function columnPrinter(): Printer {
  let width = 0;
  return {
    print(entries) {
      for (const { key } of entries) width = Math.max(width, Math.min(key.length, MAX_COLUMN_CHARS));
      for (const { key, state, error } of entries) {
        printLine(`${key.padEnd(width)}  ${error?.message ?? valueText(state)}`);
      }
    },
  };
}

/** Prints a JSON array with a key on each line. A line is held back until it is known whether it needs a comma. */
function jsonPrinter(): Printer {
  let held: string | undefined;
  return {
    print(entries) {
      for (const entry of entries) {
        printLine(held === undefined ? '[' : `${held},`);
        held = toShownJson(entry);
      }
    },
    end() {
      printLine(held ?? '[');
      printLine(']');
    },
  };
}

/** Waits for a slow reader of the output, and returns false if the reader has gone, as `head` does. */
async function takesMoreOutput(): Promise<boolean> {
  const { stdout } = process;
  if (stdout.writableNeedDrain && !stdout.errored) await once(stdout, 'drain').catch(() => {});
  return !stdout.errored && !stdout.destroyed;
}
