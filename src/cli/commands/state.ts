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

function print(report: KeyReport): void {
  const { operator, key, keyGroup, found, state, windows, timers, waiting } = report;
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
      .map((timer) => [timer.name, timeText(timer.at), scheduleText(timer)]),
    'Waiting messages': waiting.map(({ handler = 'record', notBefore, name, value }) => [
      notBefore === undefined
        ? handler
        : `${handler} at ${timeText(notBefore)}${name === undefined ? '' : `, named ${show(name)}`}`,
      whole(value),
    ]),
  };
  for (const [title, rows] of Object.entries(sections)) {
    if (rows.length === 0) continue;
    printLine();
    printLine(title);
    printTable(rows, '  ');
  }
  const lines = waitLines(report);
  if (lines.length > 0) printLine();
  for (const line of lines) printLine(line);
}

function scheduleText({ kind, everyMs, cron, zone }: KeyReport['timers'][number]): string {
  if (cron !== undefined) return `cron ${show(cron)} in ${zone}`;
  return everyMs ? `every ${everyMs} ms` : kind;
}

function waitLines({ pausedAt, rateLimitedUntil, retry }: KeyReport): string[] {
  const lines: string[] = [];
  if (pausedAt !== undefined)
    lines.push(`The key has been paused since ${timeText(pausedAt)}; "keyloom resume" lets it go on.`);
  if (rateLimitedUntil !== undefined)
    lines.push(`The key waits for its rate limit until ${timeText(rateLimitedUntil)}.`);
  if (!retry) return lines;
  const { failures, at, timer, error, next } = retry;
  const subject = timer === undefined ? 'The first message' : `The timer ${show(timer)}`;
  const failed = `${subject} has failed ${counted(failures, 'time')}`;
  if (next === 'dead-letter') lines.push(`${subject} was skipped, and is about to become a dead letter.`);
  else if (next === 'on-failure') lines.push(`${failed}, and gets no further try; onFailure is pending.`);
  else if (failures === 0) lines.push(`${subject} waits for a worker whose code can run it.`);
  else if (pausedAt !== undefined)
    lines.push(`${failed}; the next try is after a resume, and not before ${timeText(at)}.`);
  else lines.push(`${failed}; the next try is at ${timeText(at)}.`);
  if (error) lines.push(`Its last error: ${error.name}: ${error.message}`);
  return lines;
}
