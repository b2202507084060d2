import type { Command } from './command.js';
import { deadLetters } from './commands/dead-letters.js';
import { run } from './commands/run.js';

/** Every command, in the order of the help. */
export const COMMANDS: Command[] = [run, deadLetters];
