import { version } from '../base/version.js';
import { type Command, EXIT, showArgument, UsageError } from './command.js';
import { COMMANDS } from './commands.js';
import { helpFor, overview } from './help.js';
import { parseCommandLine } from './parse.js';

const isHelp = (word: string): boolean => word === '--help' || word === '-h';
const familyOf = (command: Command): string => command.name.split(' ')[0]!;

/** Runs the command that the words after `keyloom` name, and resolves with the exit code. */
export async function dispatch(words: string[]): Promise<number> {
  const [first, ...rest] = words;
  const end = words.indexOf('--');
  if (first === undefined) {
    console.error(overview(COMMANDS));
    return EXIT.usage;
  }
  if (first === '--version' || first === '-v') console.log(version());
  else if (first === 'help' || isHelp(first)) console.log(rest[0] ? help(rest) : overview(COMMANDS));
  else if ((end < 0 ? words : words.slice(0, end)).some(isHelp)) console.log(help(words));
  else {
    const family = familyNamed(first);
    const named = family.find(({ name }) => name === `${first} ${rest[0]}`);
    const command = named ?? defaultOf(family);
    if (!command) throw new UsageError(`Say which command: ${family.map(({ name }) => name).join(', ')}.`);
    const { args, flags } = parseCommandLine(command, named ? rest.slice(1) : rest);
    return command.run(args, flags);
  }
  return EXIT.ok;
}

function help([first, second]: string[]): string {
  const family = familyNamed(first!);
  const command = family.find(({ name }) => name === `${first} ${second}`) ?? defaultOf(family) ?? family[0]!;
  return helpFor(
    command,
    family.filter((member) => member !== command),
  );
}

function defaultOf(family: Command[]): Command | undefined {
  return family.find((command) => command.isDefault || command.name === familyOf(command));
}

function familyNamed(name: string): Command[] {
  const family = COMMANDS.filter((command) => familyOf(command) === name);
  if (family.length > 0) return family;
  const names = [...new Set(COMMANDS.map(familyOf))].join(', ');
  throw new UsageError(`There is no command ${showArgument(name)}; the commands are ${names}.`);
}
