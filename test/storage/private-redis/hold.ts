// Holds the private Redis of a folder, as a worker does, and uses it once more on Ctrl-C.
import { Redis } from 'ioredis';
import { stderrLogger } from '../../../src/base/log/log.js';
import { privateRedis } from '../../../src/storage/private-redis/private-redis.js';

const { url, release } = await privateRedis(process.argv[2]!, stderrLogger);
const redis = new Redis(url, { retryStrategy: () => null });
process.once('SIGINT', async () => {
  await redis.set('handed-over', 'yes');
  redis.disconnect();
  await release();
});
console.log(url);
