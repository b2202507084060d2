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
  const answers = await shards.each((link, shard) =>
    link.run<[number, (Buffer | false)[]]>('summary', [DEAD_LETTER_TABLE, ...shards.map.rangeOf(shard)]),
  );
  const deadLetters = answers.reduce((sum, [count]) => sum + count, 0);
  const lateRecords = answers
    .flatMap(([, positions]) => positions)
    .reduce((sum, position) => sum + decodeGroupPosition(position || undefined).lateRecords, 0);
  return { deadLetters, lateRecords };
}
