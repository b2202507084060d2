import { DEAD_LETTER_TABLE, STATE_TABLE } from '../state/tables.js';
import type { Shards } from '../storage/redis/shards.js';
import type { GroupSize } from './status-inputs.js';

/** So that no script holds Redis for long, yet a status needs few calls: in a busy job, each queues behind commits. */
const COMMANDS_PER_CALL = 6144;
const COMMANDS_PER_GROUP = 3;

/** What Redis holds of each of these groups. `indexes` are those whose keys are counted as waiting for a timer. */
export function measureGroups(shards: Shards, groups: number[], indexes: string[]): Promise<GroupSize[]> {
  const groupsPerCall = Math.ceil(COMMANDS_PER_CALL / (COMMANDS_PER_GROUP + indexes.length));
  return shards.scatter(
    groups,
    (group) => shards.map.ofGroup(group),
    async (link, own) => {
      const sizes: GroupSize[] = [];
      for (let from = 0; from < own.length; from += groupsPerCall) {
        const args = {
          groups: own.slice(from, from + groupsPerCall),
          stateTable: STATE_TABLE,
          deadLetterTable: DEAD_LETTER_TABLE,
          indexes,
        };
        sizes.push(...(await link.run('measure-groups', args)));
      }
      return sizes;
    },
  );
}
