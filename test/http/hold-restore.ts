import { onTestFinished } from 'vitest';
import { Generation } from '../../src/storage/redis/generation.js';
import { Keys } from '../../src/storage/redis/keys.js';
import { Link } from '../../src/storage/redis/link.js';
import { inspect } from '../../src/storage/redis/record.js';
import { Servers } from '../../src/storage/redis/servers.js';

/** Begins a restore as another worker would, and keeps it going until the test ends. */
export async function holdRestore(redis: string, job: string): Promise<void> {
  const ending = new AbortController();
  const home = new Link({ servers: await Servers.open(redis), keys: new Keys(job), signal: ending.signal });
  const seen = await inspect(home, ['generation']);
  const generation = await Generation.begin(home, seen.generation, 0, { status: 'restoring' });
  onTestFinished(() => {
    generation.close();
    ending.abort();
  });
}
