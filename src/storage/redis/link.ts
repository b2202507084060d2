import { setTimeout as sleep } from 'node:timers/promises';
import { Redis, ReplyError } from 'ioredis';
import { unlessAborted } from '../../base/async/signal.js';
import { unpackFromLua } from '../../base/encoding/lua-pack.js';
import { isSetupError } from '../../base/errors.js';
import type { Keys } from './keys.js';
import { forbidden } from './permissions.js';
import { decodeReply, encodeArgs, type ScriptArgs, type ScriptName, type ScriptReply } from './protocol.js';
import type { RecordVerifier } from './record-rules.js';
import { ScriptRequest } from './script-request.js';
import { script } from './scripts.js';
import { greet, isBadLogin, isForbidden, replyOf } from './server-info.js';
import type { Servers } from './servers.js';

/** What was known about the job no longer holds: a lease was lost, or Redis was restarted, wiped or restored. */
export class Fenced extends Error {}

/** A script has refused, for another reason than fencing. */
export function isRefusal(error: unknown, code: 'DEPOSED' | 'TRIMMED'): boolean {
  return error instanceof Error && error.message.startsWith(code);
}

export interface LinkOptions {
  readonly servers: Servers;
  readonly keys: Keys;
  /** Closes the link. Pending and later calls reject with its reason. */
  readonly signal: AbortSignal;
  /** The only server that may be talked to. On meeting another, calls throw `Fenced`. */
  readonly server?: string;
  /** Told why a call has to wait, and with `undefined` when it goes on. */
  readonly onTrouble?: (reason: string | undefined) => void;
  /** Checks every read of the job record over this link. It needs `server`. */
  readonly verifier?: RecordVerifier;
}

/** ASK is waited out like TRYAGAIN and never followed, since the other master has only some of the slot's keys. */
const PASSING_ERRORS = /^(LOADING|BUSY|OOM|MISCONF|NOREPLICAS|TRYAGAIN|ASK)\b/;
const DEMOTED = /^(READONLY|MASTERDOWN|UNBLOCKED)\b/;
const MISPLACED = /^(READONLY|MASTERDOWN|UNBLOCKED|MOVED|CLUSTERDOWN)\b/;
const SERVER_CHANGED = 'Redis has restarted, failed over or moved a slot';
const MAX_RETRY_DELAY_MS = 500;
/** The least that Redis's limits on a request can be set to. */
const MIB = 1024 * 1024;
const TOO_LARGE = /^ERR Protocol error: invalid bulk length/;

/** One connection to a shard's master that outlasts outages: a call is sent again until it is answered or the link is closed. */
export class Link {
  /** The identity of the server last reached, or of the only one that may be. */
  server: string | undefined;
  /** How many calls were sent without an answer coming back. */
  unanswered = 0;
  private redis: Redis | undefined;
  private ready: Promise<Redis> | undefined;
  /** How many times the usual silence a new connection puts up with, which includes the time to send a request. */
  private patience = 1;

  constructor(private readonly options: LinkOptions) {
    this.server = options.server;
    options.signal.addEventListener('abort', () => this.redis?.disconnect(), { once: true });
  }

  get keys(): Keys {
    return this.options.keys;
  }

  get verifier(): RecordVerifier | undefined {
    return this.options.verifier;
  }

  /** With `server`, the script is sent to no other, and meeting another throws `Fenced`. */
  async run<Name extends ScriptName>(name: Name, args: ScriptArgs<Name>, server?: string): Promise<ScriptReply<Name>> {
    const keys = this.options.servers.scriptKeys(this.keys.job);
    const request = new ScriptRequest(script(name), keys, encodeArgs(name, args));
    const reply = await this.call((redis) => {
      if (server !== undefined && server !== this.server) throw new Fenced(SERVER_CHANGED);
      return request.send(redis);
    }, request.packed.length);
    return decodeReply(name, unpackFromLua(reply));
  }

  /** The command must be harmless to repeat, and may name only keys of this link's shard. `bytes` is its size, if large. */
  async call<T>(command: (redis: Redis) => Promise<T>, bytes = 0): Promise<T> {
    const { servers, signal, onTrouble } = this.options;
    for (let failures = 0; ; failures++) {
      signal.throwIfAborted();
      // A connection that ended while idle is replaced before anything is sent on it.
      if (!this.ready || this.redis?.status === 'end') this.ready = this.connect();
      const { ready } = this;
      let redis: Redis | undefined;
      try {
        redis = await ready;
        const reply = await command(redis);
        if (failures > 0) onTrouble?.(undefined);
        return reply;
      } catch (error) {
        if (!redis) this.drop(ready);
        signal.throwIfAborted();
        if (error instanceof Fenced || isSetupError(error)) throw error;
        let message = replyOf(error);
        // Redis hangs up on a request that is too large, and this reply may or may not arrive before that.
        const answered = error instanceof ReplyError && !TOO_LARGE.test(message);
        if (answered && message.startsWith('FENCED ')) throw new Fenced(message.slice(7));
        if (answered && isForbidden(error)) throw forbidden(servers.shown, message);
        // A token has expired, and the server has left the connection open.
        const isLoggedOut = isBadLogin(error);
        if (isLoggedOut) message = servers.login.explain(message);
        const misplaced = !answered || MISPLACED.test(message);
        const isCutOff = redis?.status !== 'ready' || TOO_LARGE.test(message);
        if (answered ? !misplaced && !isLoggedOut && !PASSING_ERRORS.test(message) : !isCutOff) throw error;
        if (redis && !answered && bytes > MIB) {
          this.patience = Math.min(2 ** (failures + 1), 1 + bytes / MIB);
          const size = `${Math.ceil(bytes / MIB)} MiB`;
          message = `a request of ${size} gets no answer: check the network, proto-max-bulk-len and client-query-buffer-limit`;
        }
        if (redis && !answered) this.unanswered++;
        // A master that has become a replica is left, since its address may lead to the new one.
        if (!answered || isLoggedOut || DEMOTED.test(message)) this.drop(ready);
        if (misplaced) void servers.lookAgain();
        if (failures > 0) onTrouble?.(/^(ASK|TRYAGAIN)\b/.test(message) ? 'a slot of the job is moving' : message);
      }
      await sleep(Math.min(10 * 2 ** failures, MAX_RETRY_DELAY_MS), undefined, { signal }).catch(() => {});
    }
  }

  private drop(connection: Promise<Redis> | undefined): void {
    if (this.ready !== connection) return;
    this.redis?.disconnect();
    this.redis = undefined;
    this.ready = undefined;
  }

  private async connect(): Promise<Redis> {
    const { servers, server, keys, signal } = this.options;
    this.redis = undefined;
    if (servers.login.mayChange) await unlessAborted(servers.login.refresh(), signal);
    signal.throwIfAborted();
    const options = servers.optionsFor(keys.job);
    const redis = new Redis({ ...options, socketTimeout: Math.ceil(options.socketTimeout * this.patience) });
    this.patience = 1;
    this.redis = servers.login.keepLoggedIn(redis);
    // An old master may be silent, or go on acknowledging writes that are lost.
    const unfollow = servers.follow(keys.job, () => this.redis === redis && this.drop(this.ready));
    redis.once('end', unfollow);
    const { identity, field } = await greet(redis);
    // A replica has the identity of no master, and one that is loading does not know its own yet.
    if (field('role') !== 'master') throw new Error('the server is a replica');
    if (field('loading') === '1') throw new Error('the server is loading its data');
    if (server !== undefined && server !== identity) throw new Fenced(SERVER_CHANGED);
    await servers.checkPermissions(redis, identity, keys.job);
    this.server = identity;
    return redis;
  }
}
