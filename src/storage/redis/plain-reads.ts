// Reads without a script: for when the job is fenced, and for a client's scan. A plain command cannot stop at a size, so
// each asks for as many values as the size of the last answer suggests.
import type { FetchFields } from '../../state/load.js';
import { STATE_TABLE } from '../../state/tables.js';
import type { Link } from './link.js';

const REPLY_BYTES = 512 * 1024;
const MAX_COUNT = 1000;

/** Adapts the number of values that each command of a series asks for, so that replies stay near `REPLY_BYTES`. */
export class AdaptiveCount {
  value = 1;

  constructor(private readonly max: number = MAX_COUNT) {}

  /** Sets the next count from the size of the values that the last command has returned. */
  saw(values: readonly (Buffer | null)[]): void {
    const bytes = values.reduce((sum, value) => sum + (value?.length ?? 0), 0);
    const fitting = Math.floor((this.value * REPLY_BYTES) / bytes);
    // A scan with a pattern can come back empty. That says nothing about the sizes to come, so the count grows slowly.
    const grown = Math.ceil(this.value * (values.length === 0 ? 1.25 : 2));
    this.value = Math.max(1, Math.min(fitting, grown, this.max));
  }
}

/**
 * Runs one HSCAN on a group's state table, and returns the names of the fields that begin with `start`. The next
 * `cursor` is '0' at the end, and is valid only on the Redis process with the identity `server`.
 */
export async function scanFields(
  link: Link,
  group: number,
  start: string,
  cursor: string,
  count: AdaptiveCount,
): Promise<{ fields: Buffer[]; cursor: string; server: string | undefined }> {
  const pattern = `${start.replace(/[\\*?[\]]/g, '\\$&')}*`;
  const args = [link.keys.table(group, STATE_TABLE), cursor, 'MATCH', pattern, 'COUNT', count.value];
  let server: string | undefined;
  const [next, flat] = (await link.call((redis) => {
    server = link.server;
    return redis.callBuffer('HSCAN', args);
  })) as [Buffer, Buffer[]];
  count.saw(flat);
  return { fields: flat.filter((_, at) => at % 2 === 0), cursor: String(next), server };
}

/** Reads fields of one shard's tables without a script. It ignores `isAtomic`. */
export function plainFieldFetcher(link: Link): FetchFields {
  return async (requests, table = STATE_TABLE, { maxBytes = Infinity } = {}) => {
    const count = new AdaptiveCount();
    const answers = requests.map((): (Buffer | undefined)[] => []);
    let bytes = 0;
    for (const [at, { group, fields }] of requests.entries()) {
      for (const answer = answers[at]!; answer.length < fields.length && bytes < maxBytes; ) {
        const args = [link.keys.table(group, table), ...fields.slice(answer.length, answer.length + count.value)];
        const values = (await link.call((redis) => redis.callBuffer('HMGET', args))) as (Buffer | null)[];
        count.saw(values);
        for (const value of values) {
          answer.push(value ?? undefined);
          bytes += value?.length ?? 0;
        }
      }
    }
    return answers;
  };
}
