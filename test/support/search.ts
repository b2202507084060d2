import { readdirSync, readFileSync } from 'node:fs';
import { join, relative } from 'node:path';
import type { TestRedis } from './redis.js';

const READ_WHOLE: Record<string, (key: string) => [string, ...string[]]> = {
  string: (key) => ['GET', key],
  hash: (key) => ['HGETALL', key],
  list: (key) => ['LRANGE', key, '0', '-1'],
  set: (key) => ['SMEMBERS', key],
  zset: (key) => ['ZRANGE', key, '0', '-1'],
  stream: (key) => ['XRANGE', key, '-', '+'],
  none: () => ['PING'],
};

/** Searches the name and the whole value of every key. Gives `KEY PIECE` for each field, member or value with `text`. */
export async function searchRedis(server: TestRedis, text: string): Promise<string[]> {
  const redis = server.client();
  const search = async (key: string): Promise<string[]> => {
    const [command, ...args] = READ_WHOLE[await redis.type(key)]!(key);
    const pieces = [key, await redis.callBuffer(command, ...args)].flat(Infinity).map(String);
    return pieces.filter((piece) => piece.includes(text)).map((piece) => `${key} ${piece.slice(0, 200)}`);
  };
  try {
    return (await Promise.all((await redis.keys('*')).map(search))).flat();
  } finally {
    redis.disconnect();
  }
}

/** The files below a folder, hidden ones too, that have `text` in their path or their contents. */
export function searchFolder(folder: string, text: string): string[] {
  return readdirSync(folder, { recursive: true, withFileTypes: true })
    .filter((entry) => entry.isFile())
    .map((entry) => join(entry.parentPath, entry.name))
    .filter((path) => relative(folder, path).includes(text) || readFileSync(path).includes(text))
    .map((path) => relative(folder, path));
}
