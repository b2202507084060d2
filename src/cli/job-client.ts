import { existsSync } from 'node:fs';
import { resolve } from 'node:path';
import { SetupError } from '../base/errors.js';
import { stderrLogger } from '../base/log/log.js';
import { checkId } from '../base/settings.js';
import type { Client } from '../index.js';
import { DEFAULT_DATA_DIR } from '../storage/private-redis/data-dir.js';
import { hasPrivateRedis, privateRedis } from '../storage/private-redis/private-redis.js';
import type { FlagValues } from './command.js';
import { isJobFileName, loadJob } from './job-file.js';

const SEARCH_MS = 10_000;

/**
 * Calls `use` with a job's name and the address of its Redis, and keeps the private Redis running meanwhile if the job
 * uses it. The job is named by `fileOrName`, or else by `--job`, or else is the only one in that Redis.
 */
export async function withJob<T>(
  fileOrName: string | undefined,
  flags: FlagValues,
  use: (job: { name: string; redis: string }) => Promise<T>,
): Promise<T> {
  const given = fileOrName ?? flags.text('job');
  const name = given === undefined ? undefined : await nameOf(given);
  const redis = await redisFor(flags);
  try {
    return await use({ name: name ?? (await onlyJob(redis.url)), redis: redis.url });
  } finally {
    await redis.release?.();
  }
}

/** Connects to the job that `withJob` finds. */
export function withJobClient<T>(
  fileOrName: string | undefined,
  flags: FlagValues,
  use: (client: Client, jobName: string) => Promise<T>,
): Promise<T> {
  return withJob(fileOrName, flags, async ({ name, redis }) => {
    const { connect } = await import('../client/client.js');
    const client = await connect(name, { redis });
    return use(client, name).finally(() => client.close());
  });
}

/** The name of a job that is given by its file or its name. */
export async function nameOf(fileOrName: string): Promise<string> {
  const isFile = isJobFileName(fileOrName) || (/[\\/]/.test(fileOrName) && existsSync(fileOrName));
  return isFile ? (await loadJob(fileOrName)).name : checkId(fileOrName, 'The name of a job');
}

async function redisFor(flags: FlagValues): Promise<{ url: string; release?(): Promise<void> }> {
  const url = flags.text('redis');
  if (url !== undefined) return { url };
  const dataDir = flags.text('data-dir') ?? DEFAULT_DATA_DIR;
  if (hasPrivateRedis(dataDir)) return privateRedis(dataDir, stderrLogger);
  throw new SetupError(`No job has run in ${resolve(dataDir)}: give the --data-dir or --redis that the job ran with.`);
}

async function onlyJob(address: string): Promise<string> {
  const [{ Servers }, { listJobs }] = await Promise.all([
    import('../storage/redis/servers.js'),
    import('../storage/redis/list-jobs.js'),
  ]);
  const servers = await Servers.open(address);
  const redis = `Redis at ${servers.shown}`;
  const search = new AbortController();
  const timer = setTimeout(() => search.abort(), SEARCH_MS);
  try {
    const names = await listJobs(servers, search.signal).catch((cause) => {
      throw new SetupError(`${redis} could not be searched for jobs: name one with --job.`, { cause });
    });
    if (names.length === 1) return names[0]!;
    if (names.length === 0) throw new SetupError(`${redis} holds no job: start a worker first.`);
    throw new SetupError(`${redis} holds the jobs ${names.join(', ')}: name one with --job.`);
  } finally {
    clearTimeout(timer);
    search.abort();
    servers.close();
  }
}
