import { SetupError } from '../../../base/errors.js';
import { type Address, addressText, type ConnectionSettings } from '../connection-options.js';
import { Connection } from '../kafkajs/connection.js';
import { Unreachable } from '../kafkajs/errors.js';
import type { Request } from '../kafkajs/requests.js';

/**
 * A connection to one broker that is opened, and reopened, on demand. Requests are sent one at a time, which is also
 * how a broker processes them.
 */
export class Channel {
  private connection: Connection | undefined;
  private lastWork: Promise<unknown> = Promise.resolve();
  private lastFailure: { error: unknown } | undefined;
  private closed = false;
  private hasAnswered = false;

  constructor(
    private readonly address: Address,
    private readonly settings: ConnectionSettings,
  ) {}

  send<Result>(request: Request<Result>): Promise<Result> {
    return this.serialized((connection) => connection.send(request));
  }

  /** Returns `undefined` if the broker is too old for the request. */
  sendIfSupported<Result>(request: Request<Result>): Promise<Result | undefined> {
    return this.serialized(async (connection) => (connection.supports(request) ? connection.send(request) : undefined));
  }

  close(): void {
    this.closed = true;
    this.connection?.close();
  }

  private serialized<T>(use: (connection: Connection) => Promise<T>): Promise<T> {
    const failureBefore = this.lastFailure;
    const outcome = this.lastWork.then(async () => {
      // Requests that were queued behind a failed one fail with it. Otherwise each would wait for its own timeout.
      if (this.lastFailure !== failureBefore) throw this.lastFailure!.error;
      try {
        return await this.useConnection(use);
      } catch (error) {
        this.lastFailure = { error };
        throw error;
      }
    });
    this.lastWork = outcome.catch(() => {});
    return outcome;
  }

  private async useConnection<T>(use: (connection: Connection) => Promise<T>): Promise<T> {
    const connection = await this.connected();
    try {
      const result = await use(connection);
      this.hasAnswered = true;
      return result;
    } catch (error) {
      if (error instanceof Unreachable && !this.hasAnswered && !this.settings.sasl) await this.checkNeedsNoLogin();
      throw error;
    }
  }

  private async connected(): Promise<Connection> {
    if (this.closed) throw new Error('The Kafka client is closed.');
    if (this.connection?.usable) return this.connection;
    this.connection?.close();
    this.connection = new Connection(this.address, this.settings);
    await this.connection.open();
    return this.connection;
  }

  /**
   * Throws a `SetupError` if the broker requires SASL. Such a broker just disconnects a client that has not logged in,
   * which looks the same as a broker that is shutting down.
   */
  private async checkNeedsNoLogin(): Promise<void> {
    const mechanisms = await (await this.connected()).demandedMechanisms();
    this.connection?.close();
    if (mechanisms.length === 0) return;
    throw new SetupError(
      `The Kafka broker ${addressText(this.address)} demands a login: set the sasl option, for one of ${mechanisms.join(', ')}.`,
    );
  }
}
