import type { Shards } from '../redis/shards.js';
import { DEAD_LETTER_TABLE, STATE_TABLE } from '../state/tables.js';
import type { GroupSize } from './facts.js';

/** So that no script holds Redis for more than a few milliseconds. */
const GROUPS_PER_CALL = 256;

/** What Redis holds of each of these groups. `indexes` are those whose keys are counted as waiting for a timer. */
export function measureGroups(shards: Shards, groups: number[], indexes: string[]): Promise<GroupSize[]> {
  return shards.scatter(
    groups,
    (group) => shards.map.ofGroup(group),
    async (link, own) => {
      const sizes: GroupSize[] = [];
      for (let from = 0; from < own.length; from += GROUPS_PER_CALL) {
        const args = [own.slice(from, from + GROUPS_PER_CALL), STATE_TABLE, DEAD_LETTER_TABLE, indexes];
        for (const [stateBytes, deadLetters, timerKeys, frames] of await link.run<[number, number, number, number][]>(
          'measure',
          args,
        )) {
          sizes.push({ stateBytes, deadLetters, timerKeys, frames });
        }
      }
      return sizes;
    },
  );
}
