import { EXIT, variableOf } from '../../src/cli/command.js';
import { COMMANDS } from '../../src/cli/commands.js';

/** Every command with its arguments, flags and variables, and the exit codes. The help's wording is left out. */
export function commandLineReport(): string {
  const commands = COMMANDS.map(({ name, isDefault, arguments: args, flags }) => {
    const options = Object.entries(flags).map(([flag, { value, hasNoVariable }]) =>
      [`  --${flag}`, value, !hasNoVariable && `($${variableOf(flag)})`].filter(Boolean).join(' '),
    );
    const usage = ['keyloom', name, args, isDefault && '(the default)'].filter(Boolean).join(' ');
    return [usage, ...options.sort()].join('\n');
  });
  const exits = Object.entries(EXIT).map(([name, code]) => `exit ${code}: ${name}`);
  return [...commands.sort(), exits.join('\n')].join('\n\n');
}
