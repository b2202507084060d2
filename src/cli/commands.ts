import type { Command } from './command.js';
import { deadLetters } from './commands/dead-letters.js';
import { run } from './commands/run.js';
import { savepoint, stop } from './commands/savepoint.js';
import { exportSnapshot, listSnapshots, verifySnapshots } from './commands/snapshots.js';

/** Every command, in the order of the help. */
export const COMMANDS: Command[] = [run, deadLetters, savepoint, stop, listSnapshots, verifySnapshots, exportSnapshot];
