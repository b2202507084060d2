import { SetupError } from '../../../base/errors.js';
import { type Address, addressText, type ConnectionSettings } from '../connection-options.js';
import { Connection } from '../kafkajs/connection.js';
import { Unreachable } from '../kafkajs/errors.js';
import type { Request } from '../kafkajs/requests.js';

/** A line to one broker that connects when needed. Requests take turns, as they would at the broker. */
export class Channel {
  private connection: Connection | undefined;
  private lastTurn: Promise<unknown> = Promise.resolve();
  private lastFailure: { error: unknown } | undefined;
  private closed = false;
  private hasAnswered = false;

  constructor(
    private readonly address: Address,
    private readonly settings: ConnectionSettings,
  ) {}

  send<Answer>(request: Request<Answer>): Promise<Answer> {
    return this.inTurn((connection) => connection.send(request));
  }

  /** Gives `undefined` if the broker is too old for the request. */
  sendIfSupported<Answer>(request: Request<Answer>): Promise<Answer | undefined> {
    return this.inTurn(async (connection) => (connection.supports(request) ? connection.send(request) : undefined));
  }

  close(): void {
    this.closed = true;
    this.connection?.close();
  }

  private inTurn<T>(use: (connection: Connection) => Promise<T>): Promise<T> {
    const failureBefore = this.lastFailure;
    const turn = this.lastTurn.then(async () => {
      // Those who queued behind a failure share it, or each would sit through a timeout of its own.
      if (this.lastFailure !== failureBefore) throw this.lastFailure!.error;
      try {
        return await this.useConnection(use);
      } catch (error) {
        this.lastFailure = { error };
        throw error;
      }
    });
    this.lastTurn = turn.catch(() => {});
    return turn;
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

  /** A broker that demands a login just hangs up on a client without one, like a broker that is going down. */
  private async checkNeedsNoLogin(): Promise<void> {
    const mechanisms = await (await this.connected()).demandedMechanisms();
    this.connection?.close();
    if (mechanisms.length === 0) return;
    throw new SetupError(
      `The Kafka broker ${addressText(this.address)} demands a login: set the sasl option, for one of ${mechanisms.join(', ')}.`,
    );
  }
}
