import { FlagValues, variableOf } from '../../src/cli/command.js';
import { COMMANDS } from '../../src/cli/commands.js';
import { serverOptionsOf } from '../../src/cli/run/server-flags.js';
import { foundInSource } from './sources.js';

/** Every `KEYLOOM_*` variable that is read: for a flag, for a secret that has none, or by its name in the source. */
export function variablesReport(): string {
  const flags = COMMANDS.flatMap((command) => Object.entries(command.flags))
    .filter(([, { hasNoVariable }]) => !hasNoVariable)
    .map(([name]) => name);
  const spelledOut = foundInSource(/(?<=\benv(?:\.|\['))KEYLOOM_\w+/g);
  return [...new Set([...[...flags, ...serverSettings()].map(variableOf), ...spelledOut])].sort().join('\n');
}

/** What the command line looks up in order to serve on a port. */
function serverSettings(): string[] {
  const names: string[] = [];
  const flags = new FlagValues(new Map());
  flags.text = (name) => {
    names.push(name);
    return name === 'port' ? '0' : undefined;
  };
  serverOptionsOf(flags, 1);
  return names;
}
