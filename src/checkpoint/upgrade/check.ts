import { SetupError } from '../../base/errors.js';
import type { Definition } from '../../streams/definition.js';
import { type Conflict, conflictsOf } from './changes.js';
import { dataLostBy, type StoredContents } from './lost-data.js';

/** Code that is to take over what other code has stored. */
export interface Upgrade {
  readonly job: string;
  readonly stored: Definition;
  readonly code: Definition;
  /** What the user has allowed to be deleted. */
  readonly drop: readonly string[];
}

/** Throws if the upgrade would lose anything that `drop` does not name. Returns the conflicts that `drop` names. */
export async function checkUpgrade(
  { job, stored, code, drop }: Upgrade,
  contents: StoredContents,
): Promise<Conflict[]> {
  checkKeyGroups(job, stored, code);
  const conflicts = conflictsOf(stored, code);
  const unnamed = conflicts.filter(({ name }) => !drop.includes(name));
  const lostData = await dataLostBy(
    unnamed.filter(({ always }) => !always).map(({ removal }) => removal),
    contents,
  );
  const refused = unnamed.filter(({ always, removal }) => always || lostData.has(removal));
  if (refused.length === 0) return conflicts.filter((conflict) => !unnamed.includes(conflict));

  const distinct = (texts: string[]): string[] => [...new Set(texts)];
  const reasons = refused.map(
    ({ what, removal }) => `with ${what}${lostData.has(removal) ? ` (${lostData.get(removal)})` : ''}`,
  );
  const advice = distinct(refused.map(({ advice = 'undo that change' }) => advice));
  const names = distinct([...drop, ...refused.map(({ name }) => name)]);
  throw new SetupError(
    `The job '${job}' was stored ${distinct(reasons).join(', and ')}; ${advice.join(', ')}, delete that data with --drop ${names.join(',')}, or discard all state with --fresh.`,
  );
}

export function checkKeyGroups(job: string, stored: Definition, code: Definition): void {
  if (stored.keyGroups !== code.keyGroups) {
    throw new SetupError(
      `The job '${job}' was stored with ${stored.keyGroups} key groups but now has ${code.keyGroups}; undo that change, move its state with \`keyloom stop --savepoint\` and \`keyloom run --from\`, or discard it with --fresh.`,
    );
  }
}
