import { setTimeout as sleep } from 'node:timers/promises';
import { Redis } from 'ioredis';
import { messageOf } from '../describe.js';
import { type LuaInput, packForLua, unpackFromLua } from '../encoding/lua-pack.js';
import type { Keys } from './keys.js';
import { type ScriptName, script } from './scripts.js';
import { CONNECTION_OPTIONS, greet } from './server.js';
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
}

const PASSING_ERRORS = /^(LOADING|BUSY|OOM|MISCONF|TRYAGAIN|NOREPLICAS|MASTERDOWN|READONLY)\b/;
const SERVER_CHANGED = 'Redis has restarted or failed over';
const MAX_RETRY_DELAY_MS = 500;

/** One connection to Redis that outlasts outages: a call is sent again until it is answered or the link is closed. */
export class Link {
  /** The identity of the server last reached. */
  server: string | undefined;
  /** How many calls were sent without an answer coming back. */
  unanswered = 0;
  private redis: Redis | undefined;
  private ready: Promise<Redis> | undefined;

  constructor(private readonly options: LinkOptions) {
    options.signal.addEventListener('abort', () => this.redis?.disconnect(), { once: true });
  }

  get keys(): Keys {
    return this.options.keys;
  }

  /** With `server`, the script is sent to no other, and meeting another throws `Fenced`. */
  async run<T>(name: ScriptName, args: LuaInput, server?: string): Promise<T> {
    const { sha, source } = script(name);
    const packed = packForLua(args);
    const reply = await this.call((redis) => {
      if (server !== undefined && server !== this.server) throw new Fenced(SERVER_CHANGED);
      return redis.callBuffer('EVALSHA', sha, 1, this.keys.job, packed).catch((error: Error) => {
        if (!error.message.startsWith('NOSCRIPT')) throw error;
        return redis.callBuffer('EVAL', source, 1, this.keys.job, packed);
      });
    });
    return unpackFromLua<T>(reply as Buffer);
  }

  /** The command must be harmless to repeat. */
  async call<T>(command: (redis: Redis) => Promise<T>): Promise<T> {
    const { signal, onTrouble } = this.options;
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
        signal.throwIfAborted();
        if (error instanceof Fenced) throw error;
        const message = messageOf(error).replace(/ script: [0-9a-f]{40}.*/s, '');
        const answered = (error as Error).name === 'ReplyError';
        if (answered && message.startsWith('FENCED ')) throw new Fenced(message.slice(7));
        if (answered ? !PASSING_ERRORS.test(message) : redis?.status === 'ready') throw error;
        if (redis && !answered) this.unanswered++;
        // A master that has become a replica is left, since its address may lead to the new one.
        if ((!answered || message.startsWith('READONLY')) && this.ready === ready) {
          redis?.disconnect();
          this.ready = undefined;
        }
        if (failures > 0) onTrouble?.(message);
      }
      await sleep(Math.min(10 * 2 ** failures, MAX_RETRY_DELAY_MS), undefined, { signal }).catch(() => {});
    }
  }

  private async connect(): Promise<Redis> {
    const { servers, server } = this.options;
    const redis = new Redis(servers.address, CONNECTION_OPTIONS);
    this.redis = redis;
    this.server = (await greet(redis)).identity;
    if (server === undefined || server === this.server) return redis;
    redis.disconnect();
    throw new Fenced(SERVER_CHANGED);
  }
}
