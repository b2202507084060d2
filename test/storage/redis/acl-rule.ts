import { readFileSync } from 'node:fs';
import type { TestRedis } from '../../support/redis.js';

const manual = readFileSync(new URL('../../../docs/redis.md', import.meta.url), 'utf8');

/** The rule for a user, word for word as the manual gives it, from `on` onwards. */
export function ruleInManual(user: string): string[] {
  return new RegExp(`^ACL SETUSER ${user} (.*?)\`\`\``, 'ms').exec(manual)![1]!.trim().split(/\s+/);
}

/** Makes the manual's user on each server, and returns the address with its login. */
export async function asManualsUser(url: string, servers: readonly TestRedis[], ...changes: string[]): Promise<string> {
  for (const server of servers)
    await server.command('ACL', 'SETUSER', 'keyloom', 'reset', ...ruleInManual('keyloom'), ...changes);
  return url.replace('://', '://keyloom:PASSWORD@');
}

/** What the servers have refused so far, to anybody. */
export async function refusals(servers: readonly TestRedis[]): Promise<string[]> {
  const logs = await Promise.all(servers.map((server) => server.command<string[][]>('ACL', 'LOG')));
  return logs
    .flat()
    .filter((entry) => entry[entry.indexOf('reason') + 1] !== 'auth')
    .map((entry) => entry[entry.indexOf('object') + 1]!);
}
