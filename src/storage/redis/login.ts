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
/** A connection that has older credentials to try waits no longer for new ones, or its worker would lose its leases. */
const WAIT_FOR_NEWER_MS = 1000;

/**
 * When a listener is called. Some functions sign a new token for each call, so open connections wait for the timer:
 * otherwise each new connection would have all the others log in again.
 */
type Occasion = 'change' | 'timer';

/** The user and password for a Redis: fixed ones, or ones that a function or a file gives and that may change. */
export class Login {
  // Private at run time too, so that printing this shows no secret.
  #current: Credentials;
  private hasFetched = false;
  /** Why the latest request for credentials failed, if it did. */
  private failure: Error | undefined;
  private fetching: Promise<void> | undefined;
  private timer: NodeJS.Timeout | undefined;
  private readonly listeners = new Map<() => void, Occasion>();

  /** `fetch` rejects with an error that is fit to show. */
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

  /** Adds to the reason for a refused login why the credentials may be out of date. */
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

  /** Calls `listener` whenever `current` has changed, and keeps it up to date. The returned function ends that. */
  watch(listener: () => void): () => void {
    return this.listen(listener, 'change');
  }

  /**
   * Has a connection, and the copies that ioredis makes of it, use the newest credentials when it connects, and log in
   * with them while it is open. Services close a connection whose token has expired.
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
      // A refusal leaves the earlier login in force, and is followed by another try.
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

  private listen(listener: () => void, occasion: Occasion): () => void {
    if (!this.fetch) return () => {};
    this.listeners.set(listener, occasion);
    this.timer ??= setInterval(() => void this.fetchOnce().then(() => this.tell('timer')), RENEW_EVERY_MS).unref();
    return () => {
      if (!this.listeners.delete(listener) || this.listeners.size > 0) return;
      clearInterval(this.timer);
      this.timer = undefined;
    };
  }

  private tell(occasion: Occasion): void {
    for (const [listener, wanted] of this.listeners) if (wanted === occasion) listener();
  }

  /** Connections that are made together share one request. It never rejects. */
  private fetchOnce(): Promise<void> {
    this.fetching ??= new Promise<void>((resolve) => {
      const end = (failure?: Error): void => {
        this.failure = failure;
        clearTimeout(timeout);
        resolve();
      };
      const late = `the credentials did not come within ${FETCH_TIMEOUT_MS / 1000} s`;
      const timeout = setTimeout(() => end(new Error(late)), FETCH_TIMEOUT_MS);
      // A start must end with an error, but a later request must not keep a finished program alive.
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
    this.tell('change');
  }
}
