import { dismissPromise } from '../base/async/when-known.js';
import { show } from '../base/describe.js';
import { SetupError } from '../base/errors.js';
import { checkFunction, wholeNumber } from '../base/settings.js';

/** Lets the structure of stored values change between releases of a job. */
export interface VersionOptions<T = unknown> {
  /** The version of the values' structure. The default is 1. Raise it when old values no longer fit the code. */
  version?: number;
  /**
   * Turns one stored value of the version before into one of this version. While still older values may be stored,
   * give a function for each version that they must pass: `{ 2: fromV1, 3: fromV2 }`.
   */
  migrate?: ((old: never) => T) | Record<number, (old: never) => unknown>;
}

export const VERSION_OPTIONS = ['version', 'migrate'] as const;

/** `VersionOptions` after validation. */
export interface Versioning {
  readonly version: number;
  /** The lowest version that `migrate` takes. */
  readonly oldest: number;
  /** May change `value` in place, and may throw. */
  migrate(value: unknown, from: number): unknown;
}

export const UNVERSIONED: Versioning = { version: 1, oldest: 1, migrate: (value) => value };

export function versioningOf({ version = 1, migrate = {} }: VersionOptions, owner: string): Versioning {
  wholeNumber(version, `The version of ${owner}`, 1);
  if (migrate === null || (typeof migrate !== 'object' && typeof migrate !== 'function')) {
    throw new SetupError(`The migrate of ${owner} is ${show(migrate)}, but it must be a function, or one per version.`);
  }
  const migrations = (typeof migrate === 'function' ? { [version]: migrate } : migrate) as Record<
    number,
    (old: unknown) => unknown
  >;
  const oldest = version - Object.keys(migrations).length;
  if (oldest < 1 && version === 1) throw new SetupError(`The migrate of ${owner} needs a version of 2 or more.`);
  for (let to = version; to > oldest; to--) {
    if (to < 2 || !Object.hasOwn(migrations, to)) {
      throw new SetupError(
        `The migrate of ${owner} has the keys ${Object.keys(migrations).join(', ')}, but each must be the version that its function leads to, up to ${version} without a gap.`,
      );
    }
    checkFunction(migrations[to], `The migration to version ${to} of ${owner}`);
  }
  return {
    version,
    oldest,
    migrate(old, from) {
      let value = old;
      for (let to = from + 1; to <= version; to++) {
        const next = migrations[to]!(value);
        // A forgotten `return` would wipe every value, and the next migration would take a promise for the value.
        if (dismissPromise(next) || (next === undefined && value !== undefined)) {
          throw new Error(
            `the function for version ${to} returned ${next ? 'a promise' : 'nothing'}, not the new value`,
          );
        }
        value = next;
      }
      return value;
    },
  };
}

/** For an operator that wraps users' values in its own: `around` applies the user's migration to the wrapped part. */
export function inside<Stored>(
  versioning: Versioning,
  around: (stored: Stored, migrate: (value: unknown) => unknown) => Stored,
): Versioning {
  return {
    ...versioning,
    migrate: (stored, from) => around(stored as Stored, (value) => versioning.migrate(value, from)),
  };
}

/** Each version is stored under a name of its own, so code never mistakes another version's values for its own. */
export const storedName = (name: string, version: number): string => (version === 1 ? name : `$${version}:${name}`);

export function parseStoredName(stored: string): { name: string; version: number } {
  const parts = /^\$(\d+):(.*)$/s.exec(stored);
  return parts ? { name: parts[2]!, version: Number(parts[1]) } : { name: stored, version: 1 };
}
