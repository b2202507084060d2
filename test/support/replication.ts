import type { TestRedis } from './redis.js';
import { until } from './until.js';

/** Replicas sync at once, and not after Redis's default pause of five seconds. */
export const QUICK_SYNC: string[] = ['--repl-diskless-sync-delay', '0'];

export interface FailoverOptions {
  /**
   * Runs while the master acknowledges writes that its replicas do not get, so all that it writes meanwhile is lost.
   * Without it, the replica has caught up when the failover begins.
   */
  losing?: () => Promise<unknown>;
  /** Kills the master before its replica takes over. It stays down until its `restart()`. */
  kill?: boolean;
}

export async function infoField(server: TestRedis, name: string): Promise<string | undefined> {
  return new RegExp(`^${name}:(.*?)\\r?$`, 'm').exec(await server.command<string>('INFO'))?.[1];
}

/** Those of `servers` that run and are set to follow `master`, whether they are connected to it or not. */
export async function replicasOf(master: TestRedis, servers: readonly TestRedis[]): Promise<TestRedis[]> {
  const running = servers.filter((server) => server.running);
  const ports = await Promise.all(running.map((server) => infoField(server, 'master_port')));
  return running.filter((_, at) => Number(ports[at]) === master.port);
}

/** Waits until a replica of `master` has all that the master has acknowledged so far, and returns it. */
export async function caughtUp(master: TestRedis, servers: readonly TestRedis[]): Promise<TestRedis> {
  const offset = Number(await infoField(master, 'master_repl_offset'));
  return until(async () => {
    for (const replica of await replicasOf(master, servers)) {
      const linked = (await infoField(replica, 'master_link_status')) === 'up';
      if (linked && Number(await infoField(replica, 'master_repl_offset')) >= offset) return replica;
    }
    return undefined;
  }, `a replica of port ${master.port} to catch up`);
}

/** Stops replication by giving the replicas a login that the master refuses. The returned function mends that. */
export async function cutOff(replicas: readonly TestRedis[]): Promise<() => Promise<void>> {
  const logins = new Map<TestRedis, string[]>();
  for (const replica of replicas) {
    logins.set(replica, await replica.command<string[]>('CONFIG', 'GET', 'masteruser', 'masterauth'));
    await replica.command('CONFIG', 'SET', 'masteruser', 'cut-off', 'masterauth', 'cut-off');
    await replica.command('CLIENT', 'KILL', 'TYPE', 'master');
  }
  return async () => {
    for (const [replica, login] of logins) {
      if (replica.running) await replica.command('CONFIG', 'SET', ...login);
    }
  };
}
