import { existsSync } from 'node:fs';
import { resolve } from 'node:path';
import { DEFAULT_DATA_DIR } from '../embedded/data-dir.js';
import { embeddedRedis, hasEmbeddedRedis } from '../embedded/embedded-redis.js';
import { SetupError } from '../errors.js';
import type { Client } from '../index.js';
import { stderrLogger } from '../log.js';
import type { FlagValues } from './command.js';
import { isJobFileName, loadJob } from './job-file.js';

/** Connects to a job, given by its file or its name, starting the private Redis for the while if need be. */
export async function withJobClient<T>(
  fileOrName: string,
  flags: FlagValues,
  use: (client: Client, jobName: string) => Promise<T>,
): Promise<T> {
  const isFile = isJobFileName(fileOrName) || (/[\\/]/.test(fileOrName) && existsSync(fileOrName));
  const name = isFile ? (await loadJob(fileOrName)).name : fileOrName;
  const { connect } = await import('../index.js');
  const redis = await redisFor(flags);
  try {
    const client = await connect(name, { redis: redis.url });
    return await use(client, name).finally(() => client.close());
  } finally {
    await redis.release?.();
  }
}

async function redisFor(flags: FlagValues): Promise<{ url: string; release?(): Promise<void> }> {
  const url = flags.text('redis');
  if (url !== undefined) return { url };
  const dataDir = flags.text('data-dir') ?? DEFAULT_DATA_DIR;
  if (hasEmbeddedRedis(dataDir)) return embeddedRedis(dataDir, stderrLogger);
  throw new SetupError(`No job has run in ${resolve(dataDir)}: give the --data-dir or --redis that the job ran with.`);
}
