import { counted, show } from '../../base/describe.js';
import { stderrLogger as log } from '../../base/log/log.js';
import type { KeyReport } from '../../client/key-report.js';
import { type Command, EXIT, JOB_FLAGS, JSON_FLAG } from '../command.js';
import { confirm, YES_FLAG } from '../confirm.js';
import { withJobClient } from '../job-client.js';
import { printJson, printLine, printTable, timeText, valueText } from '../output.js';

const DEFAULT_LIMIT = 100;

export const state: Command = {
  name: 'state',
  summary: "Show one key's state, timers and open windows, in an actor or a step",
  arguments: 'OPERATOR KEY',
  flags: {
    ...JOB_FLAGS,
    limit: { value: 'N', help: `Show at most N items of each collection. Default: ${DEFAULT_LIMIT}` },
    'discard-damaged': { help: "First give up whatever of the key's state cannot be decoded", hasNoVariable: true },
    ...YES_FLAG,
    ...JSON_FLAG,
  },
  examples: ['keyloom state account alice', 'keyloom state per-user alice --job sessions --json'],

  async run(args, flags) {
    const limit = flags.wholeNumber('limit', 1, Number.MAX_SAFE_INTEGER) ?? DEFAULT_LIMIT;
    const json = flags.isOn('json');
    const report = await withJobClient(undefined, flags, async (client) => {
      const [operator, key] = [args.get('OPERATOR'), args.get('KEY')];
      if (flags.isOn('discard-damaged')) {
        await confirm(flags, `If the state of ${show(operator)} for the key ${show(key)} is damaged, this deletes it.`);
        const wasDamaged = await client.discardDamagedState(operator, key);
        log.info(wasDamaged ? 'What was damaged is discarded, and the key runs again.' : 'The key is not damaged.');
      }
      return client.inspect(operator, key, { limit });
    });
    if (json) printJson(report);
    else print(report);
    for (const [path, size] of Object.entries(report.truncated)) {
      log.info(`Only ${limit} of the ${counted(size, 'item')} of ${path} are shown: raise --limit.`);
    }
    return EXIT.ok;
  },
};

function print({ operator, key, keyGroup, found, state, windows, timers, waiting, retry }: KeyReport): void {
  printLine(`${operator} ${show(key)}, in key group ${keyGroup}${found ? '' : ', has nothing stored.'}`);
  const whole = (value: unknown): string => valueText(value, { isWhole: true });
  const sections = {
    State: Object.entries(state).map(([name, value]) => [name, whole(value)]),
    [windows[0]?.isSlice ? 'Slices of open windows' : 'Open windows']: windows.map(({ start, end, value }) => [
      `${timeText(start)} to ${timeText(end)}`,
      whole(value),
    ]),
    Timers: timers
      .filter(({ internal }) => !internal)
      .map(({ name, kind, at, everyMs }) => [name, timeText(at), everyMs ? `every ${everyMs} ms` : kind]),
    'Waiting messages': waiting.map(({ handler = 'record', notBefore, value }) => [
      notBefore === undefined ? handler : `${handler} at ${timeText(notBefore)}`,
      whole(value),
    ]),
  };
  for (const [title, rows] of Object.entries(sections)) {
    if (rows.length === 0) continue;
    printLine();
    printLine(title);
    printTable(rows, '  ');
  }
  if (!retry) return;
  const subject = retry.timer === undefined ? 'The first message' : `The timer ${show(retry.timer)}`;
  printLine();
  if (retry.failures === 0) printLine(`${subject} waits for a worker whose code can run it.`);
  else printLine(`${subject} has failed ${counted(retry.failures, 'time')}; the next try is at ${timeText(retry.at)}.`);
  if (retry.error) printLine(`Its last error: ${retry.error.name}: ${retry.error.message}`);
}
