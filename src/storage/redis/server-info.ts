import type { Redis, RedisOptions } from 'ioredis';
import { messageOf } from '../../base/describe.js';

/** ioredis neither reconnects nor resends: whoever holds the connection must first see what it has reached. */
export const CONNECTION_OPTIONS = {
  lazyConnect: true,
  retryStrategy: () => null,
  maxRetriesPerRequest: null,
  connectTimeout: 5000,
  socketTimeout: 10_000,
  disconnectTimeout: 50,
  disableClientInfo: true,
  enableReadyCheck: false,
  protocol: 2,
} satisfies RedisOptions;

export interface ServerInfo {
  /** Changes whenever the data may have gone back in time: at a restart and at a failover. */
  readonly identity: string;
  readonly field: (name: string) => string | undefined;
}

/** Two open connections to one process may have met it in different roles. */
export function isSameProcess(identity: string | undefined, other: string | undefined): boolean {
  return identity?.split('/')[0] === other?.split('/')[0];
}

/** Looks fields up in the answer to INFO. */
export function infoFields(info: string): ServerInfo['field'] {
  return (name) => new RegExp(`^${name}:(.*?)\\r?$`, 'm').exec(info)?.[1];
}

/** Connects, and asks who answers. The connection is closed if that fails. */
export async function greet(redis: Redis): Promise<ServerInfo> {
  // The reason for a failed connection comes as an event; the rejection says only that it is closed.
  let reason: unknown;
  redis.on('error', (error) => {
    reason ??= error;
  });
  try {
    await redis.connect();
    const info = await redis.info();
    // After a refused SELECT, ioredis would carry on in database 0.
    if (reason) throw reason;
    const field = infoFields(info);
    return { identity: identityOf(field), field };
  } catch (error) {
    redis.disconnect();
    // Without the cause, which holds the AUTH command and so the password.
    throw new Error(plainly(reason ?? error));
  }
}

function plainly(error: unknown): string {
  const { library, reason } = error as { library?: unknown; reason?: unknown };
  // OpenSSL's own message is a line of codes and source files.
  return library === 'SSL routines' ? `TLS failed: ${reason}` : messageOf(error);
}

/**
 * A process keeps its data unless it becomes a replica, and takes a new replication id when it is promoted again.
 * But it also takes one when its first replica attaches, so the id counts only once it has been a replica itself.
 */
function identityOf(field: ServerInfo['field']): string {
  const wasAlwaysMaster = /^0+$/.test(field('master_replid2') ?? '') && field('total_net_repl_input_bytes') === '0';
  return `${field('run_id')}/${wasAlwaysMaster ? '' : field('master_replid')}`;
}

/** What Redis said, without the place in a script. */
export function replyOf(error: unknown): string {
  return messageOf(error).replace(/ script: [0-9a-f]{40}.*/s, '');
}

export function isBadLogin(error: unknown): boolean {
  return /^(WRONGPASS|NOAUTH|ERR AUTH|ERR invalid password)/.test(messageOf(error));
}

/** A script, which may be anyone's, has run for so long that Redis turns everyone else away. */
export function isBusy(error: unknown): boolean {
  return /^BUSY\b/.test(messageOf(error));
}

export function isForbidden(error: unknown): boolean {
  return /^(NOPERM|ERR ACL failure|ERR The user executing)/.test(messageOf(error));
}

/** Valkey gives the version of Redis that it matches. */
export function isTooOld({ field }: ServerInfo): boolean {
  return Number.parseInt(field('redis_version') ?? '', 10) < 7;
}

/** Why this server cannot hold a job, as the end of a sentence about it. */
export function unfitness(info: ServerInfo): string | undefined {
  const { field } = info;
  if (field('dragonfly_version') !== undefined)
    return 'is Dragonfly, whose scripts do not work as a job needs them to: use Redis or Valkey';
  if (field('kvrocks_version') !== undefined)
    return 'is Kvrocks, which keeps half the writes of a script that a crash cuts short: use Redis or Valkey';
  if (isTooOld(info)) return `is version ${field('redis_version')}, but 7.0 or later is needed`;
  if (Number(field('maxmemory')) > 0 && field('maxmemory_policy') !== 'noeviction')
    return `may evict the job's state (maxmemory-policy ${field('maxmemory_policy')}): set that policy to noeviction`;
  return undefined;
}

/** What may harm a job on a server that is fit for one, as the ends of sentences about it. */
export function warningsOf({ field }: ServerInfo): string[] {
  const warnings: string[] = [];
  const policy = field('maxmemory_policy');
  // A service that hides its limit has one all the same.
  if (field('maxmemory') === undefined && policy !== 'noeviction') {
    const known = policy === undefined ? 'it does not tell its eviction policy' : `maxmemory-policy ${policy}`;
    warnings.push(`may evict the job's state (${known}): set that policy to noeviction in the service's settings`);
  }
  if (field('master_replid') === undefined)
    warnings.push(
      'does not tell its replication id, so a failover that loses writes may go unnoticed: see "Managed services" in docs/redis.md',
    );
  return warnings;
}
