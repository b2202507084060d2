import { checkFormat } from '../../base/encoding/format.js';
import type { LuaInput } from '../../base/encoding/lua-pack.js';
import type { Link } from './link.js';
import { type JobRecord, RECORD_FIELDS } from './record-machines.js';
import { VERIFIED_FIELDS } from './record-rules.js';

export type { JobRecord };

/** `values` is the answer of HMGET for these fields. */
export function parseRecord<Field extends keyof JobRecord>(
  fields: readonly Field[],
  values: readonly (Buffer | false)[],
): Pick<JobRecord, Field> {
  const record: Record<string, unknown> = {};
  for (const [at, field] of fields.entries()) record[field] = RECORD_FIELDS[field](values[at] || undefined);
  return record as Pick<JobRecord, Field>;
}

/**
 * Runs a script that reads fields of the job record, and adds them to its reply as `record`. If the link has a
 * verifier, the same call also reads the fields that the record's rules need, and the rules are checked.
 */
export async function readRecord<Field extends keyof JobRecord, Reply extends { values: (Buffer | false)[] }>(
  link: Link,
  fields: readonly Field[],
  run: (fields: readonly string[]) => Promise<Reply>,
): Promise<Reply & { record: Pick<JobRecord, Field> }> {
  const check = link.verifier?.beginRead(link.keys.job);
  const asked = check ? [...fields, ...VERIFIED_FIELDS] : fields;
  const reply = await run(asked);
  check?.(parseRecord<keyof JobRecord>(asked, reply.values));
  return Object.assign(reply, { record: parseRecord(fields, reply.values) });
}

/** The hash tags of the job's shards, the home shard's first. */
export function tagsOf({ tags }: Pick<JobRecord, 'tags'>): string[] {
  return tags === '' ? [] : tags.split(' ');
}

/** Names and values in turn, as HSET takes them. Undefined values are left out. */
export function flatFields(fields: Partial<JobRecord>): LuaInput[] {
  return Object.entries(fields).flatMap(([field, value]) => (value === undefined ? [] : [field, value]));
}

/** Fields of the job record, with Redis's time, the number of live workers and the end of the last one's lease. */
export type Inspected<Field extends keyof JobRecord> = Pick<JobRecord, Field> & {
  now: number;
  workers: number;
  leasedUntil: number;
};

/** Reads fields of a shard's job record. It is not fenced, and works whatever the job's status. */
export async function inspect<Field extends keyof JobRecord>(
  link: Link,
  fields: readonly Field[],
): Promise<Inspected<Field>> {
  const { now, workers, leasedUntil, record } = await readRecord(link, fields, (fields) =>
    link.run('inspect', { fields }),
  );
  return { ...record, now, workers, leasedUntil };
}

/** Like `inspect` on the home shard, but throws if the job is stored in a format that is too new for this release. */
export async function inspectJob<Field extends keyof JobRecord>(
  job: string,
  home: Link,
  fields: readonly Field[],
): Promise<Inspected<Field>> {
  const seen = await inspect(home, ['format', ...fields]);
  checkFormat(seen.format, `The job '${job}' in Redis`);
  return seen;
}

/** The reply of HGETALL as a map. The placeholder that keeps a hash from being empty is left out. */
export function pairsOf(flat: Buffer[]): Map<string, Buffer> {
  const pairs = new Map<string, Buffer>();
  for (let at = 0; at < flat.length; at += 2) if (flat[at]!.length > 0) pairs.set(flat[at]!.toString(), flat[at + 1]!);
  return pairs;
}
