import type { Job } from 'keyloom';

/** With `KEYLOOM_TEST_SHARDS=3`, every test that names no number of shards runs its job on three. */
export function testShards(app: Job): number | undefined {
  const shards = process.env.KEYLOOM_TEST_SHARDS;
  return shards ? Math.min(Number(shards), app.plan().keyGroups) : undefined;
}
