import type { Redis } from 'ioredis';
import { within } from '../../base/async/signal.js';
import { keepToken } from '../../base/log/secrets.js';

/** What `AUTH` takes. An empty name stands for the default user, and an empty password for no login at all. */
export interface Credentials {
  readonly username: string | undefined;
  readonly password: string | undefined;
}

/** How often open connections look for new credentials. Token libraries renew about five minutes before the expiry. */
export const RENEW_EVERY_MS = 60_000;
/** After this long, a request for credentials counts as failed, and the next connection makes another. */
const FETCH_TIMEOUT_MS = 20_000;
/** How long a new connection waits for fresh credentials if it has older ones. A long wait would cost leases. */
const WAIT_FOR_NEWER_MS = 1000;

/**
 * When a listener is called: at each change of the credentials, or every `RENEW_EVERY_MS`. Open connections use the
 * timer. Some credential functions sign a new token for each call, so otherwise each new connection would make all the
 * others log in again.
 */
type Trigger = 'change' | 'timer';

/** The user and password for a Redis: fixed ones, or ones that a function or a file gives and that may change. */
export class Login {
  // Private at run time too, so that printing this shows no secret.
  #current: Credentials;
  private hasFetched = false;
  /** Why the latest request for credentials failed, if it did. */
  private failure: Error | undefined;
  private fetching: Promise<void> | undefined;
  private timer: NodeJS.Timeout | undefined;
  private readonly listeners = new Map<() => void, Trigger>();

  /** The errors of `fetch` are shown to users, so they must hold no secret. */
  constructor(
    initial: Credentials,
    private readonly fetch?: () => Promise<Credentials>,
  ) {
    this.#current = initial;
  }

  /** The newest credentials that are known. */
  get current(): Credentials {
    return this.#current;
  }

  /** Whether a refused login may work later without a restart. */
  get mayChange(): boolean {
    return this.fetch !== undefined;
  }

  /** Appends the last failure to fetch credentials, if any, to the reason for a refused login. */
  explain(reason: string): string {
    return this.failure ? `${reason} (${this.failure.message})` : reason;
  }

  /** Call before each new connection. It rejects only if there have never been any credentials. */
  async refresh(): Promise<void> {
    if (!this.fetch) return;
    if (this.hasFetched) await within(WAIT_FOR_NEWER_MS, this.fetchOnce());
    else await this.fetchOnce();
    if (!this.hasFetched) throw this.failure;
  }

  /** Keeps `current` up to date, and calls `listener` when it changes. Returns a function that unsubscribes. */
  watch(listener: () => void): () => void {
    return this.listen(listener, 'change');
  }

  /**
   * Makes a connection, and ioredis's duplicates of it, connect with the newest credentials and send AUTH again when
   * they change. Managed services close a connection whose token has expired.
   */
  keepLoggedIn(redis: Redis): Redis {
    if (!this.fetch) return redis;
    for (const name of ['username', 'password'] as const)
      Object.defineProperty(redis.options, name, { enumerable: true, get: () => this.#current[name] });
    let accepted = this.#current;
    const logIn = (): void => {
      const offered = this.#current;
      if (offered === accepted) return;
      const { username, password = '' } = offered;
      // If AUTH is refused, the earlier login stays in force, and the next timer tries again.
      (username ? redis.auth(username, password) : redis.auth(password)).then(
        () => {
          accepted = offered;
        },
        () => {},
      );
    };
    const onReady = (): void => void redis.once('close', this.listen(logIn, 'timer'));
    if (redis.status === 'ready') onReady();
    return redis.on('ready', onReady);
  }

  private listen(listener: () => void, trigger: Trigger): () => void {
    if (!this.fetch) return () => {};
    this.listeners.set(listener, trigger);
    this.timer ??= setInterval(() => void this.fetchOnce().then(() => this.notify('timer')), RENEW_EVERY_MS).unref();
    return () => {
      if (!this.listeners.delete(listener) || this.listeners.size > 0) return;
      clearInterval(this.timer);
      this.timer = undefined;
    };
  }

  private notify(trigger: Trigger): void {
    for (const [listener, wanted] of this.listeners) if (wanted === trigger) listener();
  }

  /** Fetches the credentials. Concurrent callers share one request. It never rejects, but sets `failure`. */
  private fetchOnce(): Promise<void> {
    this.fetching ??= new Promise<void>((resolve) => {
      const end = (failure?: Error): void => {
        this.failure = failure;
        clearTimeout(timeout);
        resolve();
      };
      const late = `the credentials did not come within ${FETCH_TIMEOUT_MS / 1000} s`;
      const timeout = setTimeout(() => end(new Error(late)), FETCH_TIMEOUT_MS);
      // The first fetch keeps the process alive, so that a start that hangs ends in an error. Later ones must not.
      if (this.hasFetched) timeout.unref();
      this.fetch!().then((credentials) => {
        this.take(credentials);
        end();
      }, end);
    }).finally(() => {
      this.fetching = undefined;
    });
    return this.fetching;
  }

  private take(credentials: Credentials): void {
    this.hasFetched = true;
    keepToken(credentials.password);
    if (credentials.username === this.#current.username && credentials.password === this.#current.password) return;
    this.#current = credentials;
    this.notify('change');
  }
}
