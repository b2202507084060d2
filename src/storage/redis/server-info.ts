import type { Redis, RedisOptions } from 'ioredis';
import { messageOf } from '../../base/describe.js';

/**
 * Turns off ioredis's reconnects and resends, because a connection's owner must first check which server it reached.
 */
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

/** A server's answer to INFO. */
export interface ServerInfo {
  /** Changes whenever the data may have gone back in time: at a restart and at a failover. */
  readonly identity: string;
  readonly field: (name: string) => string | undefined;
}

/**
 * Compares only the run ids, since two connections to one process may have been opened before and after a promotion.
 */
export function isSameProcess(identity: string | undefined, other: string | undefined): boolean {
  return identity?.split('/')[0] === other?.split('/')[0];
}

/** Looks fields up in the answer to INFO. */
export function infoFields(info: string): ServerInfo['field'] {
  return (name) => new RegExp(`^${name}:(.*?)\\r?$`, 'm').exec(info)?.[1];
}

/** Connects, and reads the server's INFO. The connection is closed if that fails. */
export async function handshake(redis: Redis): Promise<ServerInfo> {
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
    throw new Error(describeConnectError(reason ?? error));
  }
}

function describeConnectError(error: unknown): string {
  const { library, reason } = error as { library?: unknown; reason?: unknown };
  // OpenSSL's own message is a line of codes and source files.
  return library === 'SSL routines' ? `TLS failed: ${reason}` : messageOf(error);
}

/**
 * The run id, which changes at a restart, and the replication id, which changes when a replica is promoted. A master
 * also takes a new replication id when its first replica attaches, which loses no data. So that id is included only
 * once the process has been a replica itself.
 */
function identityOf(field: ServerInfo['field']): string {
  const wasAlwaysMaster = /^0+$/.test(field('master_replid2') ?? '') && field('total_net_repl_input_bytes') === '0';
  return `${field('run_id')}/${wasAlwaysMaster ? '' : field('master_replid')}`;
}

/** The message of an error, without the script's hash and line that Redis appends. */
export function errorReplyOf(error: unknown): string {
  return messageOf(error).replace(/ script: [0-9a-f]{40}.*/s, '');
}

export function isBadLogin(error: unknown): boolean {
  return /^(WRONGPASS|NOAUTH|ERR AUTH|ERR invalid password)/.test(messageOf(error));
}

/** Whether Redis refuses all commands because some client's script has run for too long. */
export function isBusy(error: unknown): boolean {
  return /^BUSY\b/.test(messageOf(error));
}

export function isForbidden(error: unknown): boolean {
  return /^(NOPERM|ERR ACL failure|ERR The user executing)/.test(messageOf(error));
}

/** Also right for Valkey, which reports the Redis version that it is compatible with. */
export function isTooOld({ field }: ServerInfo): boolean {
  return Number.parseInt(field('redis_version') ?? '', 10) < 7;
}

/** Why this server cannot hold a job, as the end of a sentence about it. */
export function whyUnsupported(info: ServerInfo): string | undefined {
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

/** Risks to a job on a supported server, each as the end of a sentence about that server. */
export function warningsOf({ field }: ServerInfo): string[] {
  const warnings: string[] = [];
  const policy = field('maxmemory_policy');
  // A managed service that hides `maxmemory` still has a limit.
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
