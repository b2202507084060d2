import { show } from '../../base/describe.js';
import type { KeyOrder } from '../../dispatcher/key-order.js';
import { type Arguments, type Command, EXIT, JOB_FLAGS, JSON_FLAG } from '../command.js';
import { DescribedError } from '../exit.js';
import { withJobClient } from '../job-client.js';
import { printJson, printLine } from '../output.js';

/** A command that sends one order to one key. */
interface OrderCommand extends Pick<Command, 'name' | 'summary' | 'examples'> {
  arguments?: string;
  orderOf(args: Arguments): KeyOrder | Promise<KeyOrder>;
  /** These two complete a sentence that begins with the key. */
  changed: string;
  unchanged: string;
  /** The order asks for a state, so a key that is in it already is a success too. */
  isIdempotent?: true;
}

const ORDER_COMMANDS: OrderCommand[] = [
  {
    name: 'pause',
    summary: "Stop a key's messages and timers from running. They wait in order",
    examples: ['keyloom pause endpoint acme'],
    orderOf: () => ['pause'],
    changed: 'is paused',
    unchanged: 'was paused already',
    isIdempotent: true,
  },
  {
    name: 'resume',
    summary: 'Let a paused key run again',
    examples: ['keyloom resume endpoint acme'],
    orderOf: () => ['resume'],
    changed: 'is resumed',
    unchanged: 'was not paused',
    isIdempotent: true,
  },
  {
    name: 'skip',
    summary: "Make a key's failing or hanging message or timer a dead letter, without onFailure",
    examples: ['keyloom skip endpoint acme'],
    orderOf: () => ['skip'],
    changed: 'has skipped its message or timer, which `keyloom dead-letters` lists',
    unchanged: 'has no failing or hanging message or timer, so nothing was skipped',
  },
  {
    name: 'retry-now',
    summary: "End a key's wait for its next retry",
    examples: ['keyloom retry-now endpoint acme'],
    orderOf: () => ['retry-now'],
    changed: 'is tried again now, unless it is paused or at its rate limit',
    unchanged: 'is not waiting for a retry',
  },
  {
    name: 'cancel-delayed',
    summary: 'Cancel the delayed message that was sent to a key with this name',
    arguments: 'OPERATOR KEY NAME',
    examples: ['keyloom cancel-delayed order o-17 expiry'],
    async orderOf(args) {
      const { checkDelayedName } = await import('../../dispatcher/request.js');
      return ['cancel', checkDelayedName(args.get('NAME'))];
    },
    changed: 'will not get that message',
    unchanged: 'has no delayed message of that name',
  },
];

export const keyControl: Command[] = ORDER_COMMANDS.map(commandOf);

function commandOf({ orderOf, changed, unchanged, isIdempotent, ...command }: OrderCommand): Command {
  return {
    arguments: 'OPERATOR KEY',
    ...command,
    flags: {
      ...JOB_FLAGS,
      durable: { help: 'Wait until a checkpoint holds the effect' },
      timeout: { value: 'DURATION', help: 'How long to wait. Default: 30s' },
      ...JSON_FLAG,
    },

    async run(args, flags) {
      const [operator, key, order] = [args.get('OPERATOR'), args.get('KEY'), await orderOf(args)];
      const options = { durable: flags.isOn('durable'), timeout: flags.duration('timeout') };
      const json = flags.isOn('json');
      const isChanged = await withJobClient(undefined, flags, async ({ operations }, name) => {
        if (await operations.hasWorkers()) return operations.order(operator, key, order, options);
        throw new DescribedError(`No worker runs the job '${name}', so nothing was done: start one with keyloom run.`);
      });
      if (json) printJson({ changed: isChanged });
      else printLine(`The key ${show(key)} of '${operator}' ${isChanged ? changed : unchanged}.`);
      return isChanged || isIdempotent ? EXIT.ok : EXIT.negative;
    },
  };
}
