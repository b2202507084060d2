import { MAX_TIMEOUT_MS } from '../../base/async/signal.js';
import { messageOf, printable } from '../../base/describe.js';
import { toShownJson } from '../../base/encoding/json-text.js';
import { stderrLogger as log } from '../../base/log/log.js';
import type { State } from '../../client/watch/subscription.js';
import { parseUntil } from '../../client/watch/until.js';
import { type Command, EXIT, JOB_FLAGS, JSON_FLAG, UsageError } from '../command.js';
import { withJobClient } from '../job-client.js';
import { valueText } from '../output.js';
import { exitCodeFor, STOP_SIGNALS } from '../run/signals.js';

const command: Command = {
  name: 'watch',
  summary: "Print one key's state, and again after commits that change it",
  arguments: 'OPERATOR KEY',
  flags: {
    ...JOB_FLAGS,
    until: {
      value: 'FILTER',
      help: 'Print only the first state that matches, such as status=paid, and end',
      hasNoVariable: true,
    },
    timeout: { value: 'DURATION', help: 'End after this long. Default: never' },
    ...JSON_FLAG,
  },
  examples: ['keyloom watch account alice', "keyloom watch order o-17 --until 'status=paid|failed' --timeout 1m"],

  async run(args, flags) {
    const [operator, key, until] = [args.get('OPERATOR'), args.get('KEY'), flags.text('until')];
    const condition = until === undefined ? undefined : conditionOf(until, operator);
    const timeout = Math.min(flags.duration('timeout') ?? Infinity, MAX_TIMEOUT_MS);
    const format = flags.isOn('json') ? toShownJson : (state: unknown) => valueText(state, { isWhole: true });

    return withJobClient(undefined, flags, async (client) => {
      // Its reason is the exit code. Ending in order lets the client remove its watch from Redis.
      const stop = new AbortController();
      const { signal } = stop;
      for (const name of STOP_SIGNALS) process.once(name, () => stop.abort(condition ? exitCodeFor(name) : EXIT.ok));
      try {
        if (condition) {
          await print(format(await client.waitFor(operator, key, condition, { signal, timeout })));
          return EXIT.ok;
        }
        if (timeout < MAX_TIMEOUT_MS) setTimeout(() => stop.abort(EXIT.ok), timeout).unref();
        for await (const state of client.watch(operator, key, { signal })) if (!(await print(format(state)))) break;
        return EXIT.ok;
      } catch (error) {
        if (signal.aborted) return signal.reason as number;
        const { name, code, message } = Object(error);
        if (name !== 'TimeoutError' || code === 'unavailable') throw error;
        log.error(message);
        return EXIT.negative;
      }
    });
  },
};

export const watch: Command[] = [command];

function conditionOf(until: string, operator: string): (state: State) => boolean {
  try {
    return parseUntil(until, operator);
  } catch (error) {
    throw new UsageError(messageOf(error));
  }
}

/** Resolves once the line is written, so that a slow pipe skips states. False means that the pipe is closed. */
function print(line: string): Promise<boolean> {
  return new Promise((resolve) => process.stdout.write(`${printable(line)}\n`, (error) => resolve(!error)));
}
