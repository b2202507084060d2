import { DEAD_LETTER_TABLE, STATE_TABLE } from '../state/tables.js';
import type { Shards } from '../storage/redis/shards.js';
import type { GroupSize } from './status-inputs.js';

/**
 * Small enough that no script blocks Redis for long, and large enough that a status needs few calls, each of which
 * queues behind commits in a busy job.
 */
const COMMANDS_PER_CALL = 6144;
const COMMANDS_PER_GROUP = 3;

/**
 * Measures what Redis holds for each of these key groups. `indexes` names the timer indexes that `timerKeys` counts.
 */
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
