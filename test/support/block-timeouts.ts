import type { Redis } from 'ioredis';
import { onTestFinished } from 'vitest';

/** Collects for how many seconds BullMQ's workers ask this server to block, until the test ends. */
export async function blockTimeouts(redis: Redis): Promise<number[]> {
  const timeouts: number[] = [];
  const monitor = await redis.monitor();
  onTestFinished(() => monitor.disconnect());
  monitor.on('monitor', (_time: string, [command, _key, seconds]: string[]) => {
    if (command?.toLowerCase() === 'bzpopmin') timeouts.push(Number(seconds));
  });
  return timeouts;
}
