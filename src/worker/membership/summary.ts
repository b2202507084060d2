import { decodeGroupPosition } from '../../engine/position.js';
import { DEAD_LETTER_TABLE } from '../../state/tables.js';
import type { Shards } from '../../storage/redis/shards.js';

/** What a job had set aside when it finished. */
export interface JobSummary {
  /** How many dead letters the job holds. */
  deadLetters: number;
  /** How many records came too late for their windows, joins or patterns. */
  lateRecords: number;
  /** True when the input was already done before this worker started. */
  alreadyFinished: boolean;
}

export async function readSummary(shards: Shards): Promise<Omit<JobSummary, 'alreadyFinished'>> {
  const answers = await shards.each((link, shard) => {
    const [first, stop] = shards.map.rangeOf(shard);
    return link.run('read-summary', { deadLetterTable: DEAD_LETTER_TABLE, first, stop });
  });
  const deadLetters = answers.reduce((sum, answer) => sum + answer.deadLetters, 0);
  const lateRecords = answers
    .flatMap(({ positions }) => positions)
    .reduce((sum, position) => sum + decodeGroupPosition(position).lateRecords, 0);
  return { deadLetters, lateRecords };
}
