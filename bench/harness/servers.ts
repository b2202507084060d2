import { startCluster } from '../../test/support/cluster.js';
import { startRedis } from '../../test/support/redis.js';
import type { Cleanup } from './trial.js';

/** A new Redis, of one master or a Cluster. */
export interface Servers {
  url: string;
  /** These two are sums over the masters. */
  cpuSeconds(): Promise<number>;
  usedBytes(): Promise<number>;
  empty(): Promise<void>;
}

/** A `synced` Redis has each write on disk before it answers. Any other keeps nothing on disk. */
export async function startServers(cleanup: Cleanup, { masters = 1, synced = false } = {}): Promise<Servers> {
  const options = synced ? { persist: true, args: ['--appendfsync', 'always'] } : {};
  const redis = masters === 1 ? await startRedis(options) : await startCluster({ ...options, masters });
  cleanup.defer(() => redis.stop());
  const clients = ('nodes' in redis ? redis.nodes : [redis]).map((node) => node.client());
  const total = async (section: string, fields: RegExp): Promise<number> => {
    const info = (await Promise.all(clients.map((client) => client.info(section)))).join('\n');
    return [...info.matchAll(fields)].reduce((sum, [, value]) => sum + Number(value), 0);
  };
  return {
    url: redis.url,
    cpuSeconds: () => total('cpu', /^used_cpu_(?:sys|user)(?:_children)?:([\d.]+)/gm),
    usedBytes: () => total('memory', /^used_memory:(\d+)/gm),
    empty: async () => void (await Promise.all(clients.map((client) => client.flushall()))),
  };
}
