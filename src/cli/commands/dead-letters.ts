import { counted, show, withCauses } from '../../base/describe.js';
import { stderrLogger as log } from '../../base/log/log.js';
import type { DeadLetter } from '../../index.js';
import { type Command, EXIT, JOB_FLAGS, JSON_FLAG, UsageError } from '../command.js';
import { confirm, YES_FLAG } from '../confirm.js';
import { withJobClient } from '../job-client.js';
import { printJsonList, printLine, printTable, timeText, valueText } from '../output.js';

const DEFAULT_LIMIT = 100;
const MAX_LIMIT = 1_000_000;

const list: Command = {
  name: 'dead-letters list',
  isDefault: true,
  summary: "List a job's dead letters, oldest first",
  arguments: '[JOB]',
  flags: {
    ...JOB_FLAGS,
    limit: { value: 'N', help: `List the newest N. Default: ${DEFAULT_LIMIT}` },
    json: { help: 'Print a JSON array, with whole values and stacks' },
  },
  examples: ['keyloom dead-letters', 'keyloom dead-letters list bank --redis redis://127.0.0.1:6379 --json'],

  async run(args, flags) {
    const limit = flags.wholeNumber('limit', 1, MAX_LIMIT) ?? DEFAULT_LIMIT;
    const json = flags.isOn('json');
    await withJobClient(args.optional('JOB'), flags, async ({ operations }, name) => {
      const { letters, total, next } = await operations.letters({ limit, newestFirst: true, after: undefined }, {});
      letters.reverse();
      if (json) printJsonList(letters);
      else letters.forEach(print);
      const count = `Job ${name} has ${counted(total, 'dead letter')}`;
      if (next) log.info(`${count}, of which these are the newest ${limit}: raise --limit.`);
      else if (!json) log.info(`${count}.`);
    });
    return EXIT.ok;
  },
};

const OUTCOME_LABELS = {
  retried: 'Sent again',
  discarded: 'Discarded',
  queued: 'Left for the next worker, since none is running',
  missing: 'Not found',
  'not-retryable': 'Kept, since only messages to actors and keyed steps can be retried',
};
const MAX_IDS_SHOWN = 10;

const WITH_OLDER_FLAG = {
  'with-older': { help: 'First retry the older letters of the same keys', hasNoVariable: true },
};

function retryOrDiscardCommand(action: 'retry' | 'discard', summary: string): Command {
  return {
    name: `dead-letters ${action}`,
    summary,
    arguments: '[ID...]',
    flags: {
      ...JOB_FLAGS,
      all: { help: 'All that the job holds now, in place of ids', hasNoVariable: true },
      ...(action === 'discard' ? YES_FLAG : WITH_OLDER_FLAG),
      ...JSON_FLAG,
    },
    examples: [
      `keyloom dead-letters ${action} 17-1-mjl3k2x0 42-3-mjl3k9a4`,
      `keyloom dead-letters ${action} --all --job bank`,
    ],

    async run(args, flags) {
      const ids = args.all('ID');
      const [all, json] = [flags.isOn('all'), flags.isOn('json')];
      if (all === ids.length > 0) throw new UsageError(`dead-letters ${action} needs either ids or --all.`);
      const results = await withJobClient(undefined, flags, async ({ operations }, name) => {
        if (all && action === 'discard') await confirm(flags, `This deletes all dead letters of the job '${name}'.`);
        const older = action === 'retry' && flags.isOn('with-older') ? 'include' : 'leave';
        return operations.retryOrDiscard(action, all ? 'all' : ids, {
          wantsReply: await operations.hasWorkers(),
          older,
        });
      });
      if (json) printJsonList(results);
      else if (results.length === 0) log.info('There are no dead letters.');
      for (const [kind, sentence] of json ? [] : Object.entries(OUTCOME_LABELS)) {
        const matching = results.filter(({ outcome }) => outcome === kind).map(({ id }) => id);
        const more = matching.length > MAX_IDS_SHOWN ? ` and ${matching.length - MAX_IDS_SHOWN} more` : '';
        if (matching.length > 0) printLine(`${sentence}: ${matching.slice(0, MAX_IDS_SHOWN).join(' ')}${more}`);
      }
      const ahead = results.filter(({ overtakes }) => overtakes).length;
      if (ahead > 0) {
        log.warn(
          `${counted(ahead, 'letter')} went ahead of older dead letters of the same key. Retrying those now would run old messages after newer ones. To keep the order, use --with-older or --all.`,
        );
      }
      const isIncomplete = results.some(
        ({ outcome }) => outcome === 'not-retryable' || (outcome === 'missing' && !all),
      );
      return isIncomplete ? EXIT.negative : EXIT.ok;
    },
  };
}

export const deadLetters: Command[] = [
  list,
  retryOrDiscardCommand('retry', 'Send dead letters again, each once'),
  retryOrDiscardCommand('discard', 'Delete dead letters'),
];

function print({ id, at, operator, key, handler, timer, place, error, attempts, value, retryable }: DeadLetter): void {
  const rows = {
    operator,
    key: key === undefined ? undefined : show(key),
    handler,
    timer,
    place,
    error: withCauses(error),
    attempts: attempts > 1 ? String(attempts) : undefined,
    value: valueText(value),
  };
  printLine(`${id} at ${timeText(at)}${retryable ? '' : ' (cannot be retried)'}`);
  printTable(
    Object.entries(rows).flatMap(([label, text]) => (text === undefined ? [] : [[label, text]])),
    '  ',
  );
  printLine();
}
