import { show, withoutCredentials } from '../base/describe.js';
import { positiveMs } from '../base/time/duration.js';

/** An option of a command. Its variable is `KEYLOOM_` and its name in capitals. */
export interface Flag {
  /** What stands for the value in the help. A flag without one is a switch. */
  value?: string;
  help: string;
  /** It speaks of one use of the command, so a variable that was left set must not stand in for it. */
  hasNoVariable?: boolean;
}

/** One verb of the command line. To add one, write its file in `commands/` and list it in `commands.ts`. */
export interface Command {
  /** One word, or two for a member of a family, such as `dead-letters retry`. */
  name: string;
  /** Whether the family's word alone means this member. */
  isDefault?: boolean;
  summary: string;
  /** As the help shows them. `[NAME]` may be left out, and a last `NAME...` may be repeated. */
  arguments: string;
  flags: Record<string, Flag>;
  examples: string[];
  /** Resolves with the exit code. */
  run(args: Arguments, flags: FlagValues): Promise<number>;
}

/** The arguments that were given, by their names in `Command.arguments`. */
export class Arguments {
  constructor(private readonly given: ReadonlyMap<string, string[]>) {}

  get(name: string): string {
    return this.optional(name)!;
  }

  optional(name: string): string | undefined {
    return this.all(name)[0];
  }

  all(name: string): string[] {
    return this.given.get(name) ?? [];
  }
}

/** The command line itself is wrong. */
export class UsageError extends Error {}

/** `negative` is for a command that has worked, and whose answer is no. */
export const EXIT = { ok: 0, failed: 1, usage: 2, negative: 3 } as const;

export const STORAGE_FLAGS = {
  redis: { value: 'URL', help: 'The Redis to use. Default: a private one in the data folder' },
  'data-dir': { value: 'DIR', help: 'The data folder. Default: .keyloom' },
} satisfies Record<string, Flag>;

/** How a command that operates a job finds it. */
export const JOB_FLAGS = {
  job: { value: 'NAME|FILE', help: 'The job. Default: the only one in Redis' },
  ...STORAGE_FLAGS,
} satisfies Record<string, Flag>;

export const JSON_FLAG = { json: { help: 'Print JSON' } } satisfies Record<string, Flag>;

export const variableOf = (flag: string): string => `KEYLOOM_${flag.toUpperCase().replaceAll('-', '_')}`;

/** What the user gave: a flag, or else its variable. An empty variable counts as unset. */
export class FlagValues {
  constructor(
    private readonly given: ReadonlyMap<string, string>,
    private readonly declared: Record<string, Flag> = {},
  ) {}

  text(name: string): string | undefined {
    if (this.declared[name]?.hasNoVariable) return this.given.get(name);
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

  oneOf<Choice extends string>(name: string, choices: readonly Choice[]): Choice | undefined {
    const text = this.text(name);
    const choice = choices.find((candidate) => candidate === text);
    if (text !== undefined && choice === undefined) throw this.invalid(name, choices.join(' or '));
    return choice;
  }

  /** In milliseconds. */
  duration(name: string): number | undefined {
    const text = this.text(name);
    try {
      return text === undefined ? undefined : positiveMs(text, name);
    } catch {
      throw this.invalid(name, 'a duration such as 250ms, 10s or 2h');
    }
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
