import { parseArgs } from 'node:util';
import { show, withoutCredentials } from '../describe.js';

/** An option of a command. Its variable is `KEYLOOM_` and its name in capitals. */
export interface Flag {
  /** What stands for the value in the help. A flag without one is a switch. */
  value?: string;
  help: string;
}

/** One verb of the command line. To add one, write its file in `commands/` and list it in `main.ts`. */
export interface Command {
  name: string;
  summary: string;
  /** The one argument, as the help shows it. */
  argument: string;
  flags: Record<string, Flag>;
  examples: string[];
  /** Resolves with the exit code. */
  run(argument: string, flags: FlagValues): Promise<number>;
}

/** The command line itself is wrong. */
export class UsageError extends Error {}

export const EXIT = { ok: 0, failed: 1, usage: 2 } as const;

export const STORAGE_FLAGS = {
  redis: { value: 'URL', help: 'The Redis to use. Default: a private one in the data folder' },
  'data-dir': { value: 'DIR', help: 'The data folder. Default: .keyloom' },
} satisfies Record<string, Flag>;

export const variableOf = (flag: string): string => `KEYLOOM_${flag.toUpperCase().replaceAll('-', '_')}`;

/** What the user gave: a flag, or else its variable. An empty variable counts as unset. */
export class FlagValues {
  constructor(private readonly given: ReadonlyMap<string, string>) {}

  text(name: string): string | undefined {
    return this.given.get(name) ?? (process.env[variableOf(name)] || undefined);
  }

  isFromVariable(name: string): boolean {
    return !this.given.has(name);
  }

  isOn(name: string): boolean {
    const text = this.text(name) ?? 'false';
    if (!/^(1|true|yes|on|0|false|no|off)$/i.test(text)) throw this.invalid(name, 'true or false');
    return /^(1|true|yes|on)$/i.test(text);
  }

  wholeNumber(name: string, min: number, max: number): number | undefined {
    const text = this.text(name);
    if (text === undefined) return undefined;
    if (!/^\d+$/.test(text) || Number(text) < min || Number(text) > max) {
      throw this.invalid(name, `a whole number from ${min} to ${max}`);
    }
    return Number(text);
  }

  private invalid(name: string, wanted: string): UsageError {
    const origin = this.isFromVariable(name) ? variableOf(name) : `--${name}`;
    return new UsageError(`${origin} is ${showArgument(this.text(name)!)}, but it must be ${wanted}.`);
  }
}

/** A misplaced argument may well be an address with a password. */
export function showArgument(text: string): string {
  return show(text.includes('://') ? withoutCredentials(text) : text);
}

export function parseCommandLine(command: Command, args: string[]): { argument: string; flags: FlagValues } {
  const options = Object.fromEntries(
    Object.entries(command.flags).map(([name, flag]) => [name, { type: flag.value ? 'string' : 'boolean' } as const]),
  );
  const { tokens, positionals } = parseArgs({ args, options, strict: false, tokens: true });
  const given = new Map<string, string>();
  for (const token of tokens) {
    if (token.kind !== 'option') continue;
    if (!Object.hasOwn(command.flags, token.name)) {
      const known = Object.keys(command.flags).map((name) => `--${name}`);
      throw new UsageError(`${command.name} has no option ${token.rawName}; its options are ${known.join(', ')}.`);
    }
    const placeholder = command.flags[token.name]!.value;
    if (placeholder && (!token.value || (!token.inlineValue && token.value.startsWith('--')))) {
      throw new UsageError(`${token.rawName} needs a value: ${token.rawName} ${placeholder}.`);
    }
    given.set(token.name, token.value ?? 'true');
  }
  const [argument, extra] = positionals;
  if (!argument) throw new UsageError(`${command.name} needs ${command.argument}, as in: ${command.examples[0]}`);
  if (extra !== undefined) {
    throw new UsageError(
      `${command.name} takes one argument, ${command.argument}, but also got ${showArgument(extra)}.`,
    );
  }
  return { argument, flags: new FlagValues(given) };
}
