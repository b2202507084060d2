import { variableOf } from '../../../src/cli/command.js';
import { COMMANDS } from '../../../src/cli/commands.js';

/** Secrets have no flag. The tests of the image show that this one takes effect. */
const WITHOUT_FLAG = ['KEYLOOM_TOKEN'];

/** Those of `names` that look like Keyloom's variables, but that none of these commands reads. */
export function unreadVariables(names: string[], ...commands: string[]): string[] {
  const read = COMMANDS.filter(({ name }) => commands.includes(name))
    .flatMap(({ flags }) => Object.entries(flags))
    .filter(([, { hasNoVariable }]) => !hasNoVariable)
    .map(([flag]) => variableOf(flag));
  return names.filter((name) => name.startsWith('KEYLOOM_') && ![...read, ...WITHOUT_FLAG].includes(name));
}
