import { parseArgs } from 'node:util';
import { Arguments, type Command, FlagValues, showArgument, UsageError } from './command.js';

const NEGATIVE_NUMBER = /^-\d/;

/** Parses the words that follow a command's name. Throws a `UsageError` if they do not fit the command. */
export function parseCommandLine(command: Command, words: string[]): { args: Arguments; flags: FlagValues } {
  const options = Object.fromEntries(
    Object.entries(command.flags).map(([name, flag]) => [name, { type: flag.value ? 'string' : 'boolean' } as const]),
  );
  // parseArgs would take a negative number for short options, so it gets the word without its sign. Values are then
  // read from `words`.
  const unsigned = words.map((word) => (NEGATIVE_NUMBER.test(word) ? word.slice(1) : word));
  const given = new Map<string, string>();
  const positionals: string[] = [];
  for (const token of parseArgs({ args: unsigned, options, strict: false, tokens: true }).tokens) {
    if (token.kind === 'positional') positionals.push(words[token.index]!);
    if (token.kind !== 'option') continue;
    if (!Object.hasOwn(command.flags, token.name)) {
      const known = Object.keys(command.flags).map((name) => `--${name}`);
      throw new UsageError(`${command.name} has no option ${token.rawName}; its options are ${known.join(', ')}.`);
    }
    const placeholder = command.flags[token.name]!.value;
    if (placeholder && (!token.value || (!token.inlineValue && token.value.startsWith('--')))) {
      throw new UsageError(`${token.rawName} needs a value: ${token.rawName} ${placeholder}.`);
    }
    given.set(token.name, token.inlineValue === false ? words[token.index + 1]! : (token.value ?? 'true'));
  }
  return { args: argumentsOf(command, positionals), flags: new FlagValues(given, command.flags) };
}

function argumentsOf(command: Command, positionals: string[]): Arguments {
  const slots = command.arguments.match(/\S+/g) ?? [];
  const required = slots.filter((slot) => !slot.startsWith('['));
  if (positionals.length < required.length) {
    throw new UsageError(`${command.name} needs ${required.join(' ')}, as in: ${command.examples[0]}`);
  }
  const left = [...positionals];
  let spare = left.length - required.length;
  const given = new Map<string, string[]>();
  for (const slot of slots) {
    if (slot.startsWith('[') && spare-- <= 0) continue;
    given.set(slot.replace(/[[\].]/g, ''), left.splice(0, slot.includes('...') ? left.length : 1));
  }
  if (left.length === 0) return new Arguments(given);
  throw new UsageError(
    `${command.name} takes ${command.arguments || 'no argument'}, but also got ${showArgument(left[0]!)}.`,
  );
}
