import { onTestFinished } from 'vitest';
import { Generation } from '../../src/redis/generation.js';
import { Keys } from '../../src/redis/keys.js';
import { Link } from '../../src/redis/link.js';
import { inspect } from '../../src/redis/record.js';
import { Servers } from '../../src/redis/servers.js';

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
