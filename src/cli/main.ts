#!/usr/bin/env node
import { readFileSync } from 'node:fs';
import { type Command, EXIT, parseCommandLine, showArgument, UsageError } from './command.js';
import { deadLetters } from './commands/dead-letters.js';
import { run } from './commands/run.js';
import { describeFailure, exit, tolerateClosedOutput } from './exit.js';
import { helpFor, overview } from './help.js';

const COMMANDS: Command[] = [run, deadLetters];

const isHelp = (arg: string): boolean => arg === '--help' || arg === '-h';

async function main([name, ...args]: string[]): Promise<number> {
  if (name === undefined) {
    console.error(overview(COMMANDS));
    return EXIT.usage;
  }
  if (name === '--version' || name === '-v') {
    console.log(JSON.parse(readFileSync(new URL('../../package.json', import.meta.url), 'utf8')).version);
  } else if (name === 'help' || isHelp(name)) {
    console.log(args[0] ? helpFor(commandNamed(args[0])) : overview(COMMANDS));
  } else if (args.some(isHelp)) {
    console.log(helpFor(commandNamed(name)));
  } else {
    const command = commandNamed(name);
    const { argument, flags } = parseCommandLine(command, args);
    return command.run(argument, flags);
  }
  return EXIT.ok;
}

function commandNamed(name: string): Command {
  const command = COMMANDS.find((candidate) => candidate.name === name);
  if (command) return command;
  const names = COMMANDS.map((candidate) => candidate.name).join(', ');
  throw new UsageError(`There is no command ${showArgument(name)}; the commands are ${names}.`);
}

tolerateClosedOutput();
await exit(
  await main(process.argv.slice(2)).catch((error) => {
    process.stderr.write(`keyloom: error: ${describeFailure(error)}\n`);
    return error instanceof UsageError ? EXIT.usage : EXIT.failed;
  }),
);
