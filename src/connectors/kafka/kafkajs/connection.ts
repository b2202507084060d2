/*
 * The connectors/kafka/kafkajs folder speaks Kafka's wire protocol, and is the only place that imports kafkajs. It uses
 * kafkajs's internal modules for framing, SASL and most encodings, but not its consumer or producer. The version is
 * therefore pinned, and modules.d.ts declares the types.
 *
 * `Connection` is one socket to a broker. requests.ts and flexible-requests.ts define the requests, each in one fixed
 * version. login.ts handles SASL, and errors.ts turns error codes into errors.
 *
 * Invariants:
 * - Error codes stay in the decoded response, so that the caller sees the outcome for every partition.
 * - A `BrokerError` means that the broker answered. `Unreachable` means that the request may or may not have taken
 *   effect.
 * - A connection that has failed or timed out is never used again.
 * - Workarounds patch single kafkajs objects, never its modules, which the user's code may also use.
 */

import { connect, isIP, type Socket } from 'node:net';
import { connect as connectTls, TLSSocket } from 'node:tls';
import KafkajsConnection from 'kafkajs/src/network/connection.js';
import { messageOf } from '../../../base/describe.js';
import { isSetupError, SetupError } from '../../../base/errors.js';
import { type Address, addressText, type ConnectionSettings } from '../connection-options.js';
import { Code, Unreachable } from './errors.js';
import { explainedLoginError, kafkajsSasl, type LoginAnswer, LoginRefused } from './login.js';
import { apiVersions, type Request, saslHandshake } from './requests.js';

const CONNECT_TIMEOUT_MS = 10_000;
/** How long a broker may send nothing while a response is pending. */
const SILENCE_TIMEOUT_MS = 20_000;

/** The settings with which some broker has accepted a login. A later refusal of these is treated as temporary. */
const provenLogins = new WeakSet<ConnectionSettings>();

const ignore = (): void => {};
const NO_LOG = { namespace: (): object => NO_LOG, debug: ignore, info: ignore, warn: ignore, error: ignore };

/**
 * One socket to one broker, for one request at a time. After a failure it stays unusable. kafkajs frames the requests,
 * logs in and observes throttling. Timeouts and closing are done here, because kafkajs keeps a socket that has timed
 * out, and waits for pending responses before it closes one.
 */
export class Connection {
  private readonly wire: KafkajsConnection;
  private readonly broker: string;
  private socket: Socket | undefined;
  private versions: Record<number, { minVersion: number; maxVersion: number }> = {};
  private failure: Error | undefined;
  private interrupt: (error: Error) => void = ignore;
  private watchdog: NodeJS.Timeout | undefined;
  private lastSendError: LoginAnswer = {};
  private renewAt = Infinity;

  constructor(
    private readonly address: Address,
    private readonly settings: ConnectionSettings,
  ) {
    this.broker = addressText(address);
    this.wire = new KafkajsConnection({
      host: address.host,
      port: address.port,
      clientId: settings.clientId,
      logger: NO_LOG,
      sasl: settings.sasl ? kafkajsSasl(settings.sasl, this.broker) : null,
      connectionTimeout: CONNECT_TIMEOUT_MS * 2,
      reauthenticationThreshold: 0,
      enforceRequestTimeout: false,
      socketFactory: ({ onConnect }) => this.openSocket(onConnect),
    });
    this.patch(this.wire);
  }

  /** False once the connection has failed, or its login is about to expire. */
  get usable(): boolean {
    return !this.failure && Date.now() < this.renewAt;
  }

  async open(): Promise<void> {
    await this.withTimeout(CONNECT_TIMEOUT_MS, async () => {
      await this.wire.connect();
      for (const api of (await this.exchange(apiVersions({}))).apiVersions) this.versions[api.apiKey] = api;
      if (this.settings.sasl) await this.logIn(this.settings.sasl);
    });
  }

  supports({ apiKey, apiVersion }: Request<unknown>): boolean {
    const range = this.versions[apiKey];
    return range !== undefined && range.minVersion <= apiVersion && apiVersion <= range.maxVersion;
  }

  async send<Result>(request: Request<Result>): Promise<Result> {
    if (!this.supports(request)) {
      throw new SetupError(
        `The Kafka broker ${this.broker} does not take version ${request.apiVersion} of ${request.apiName} requests, as brokers from Kafka 2.5 to 4.x do.`,
      );
    }
    // kafkajs delays the request while the client is throttled, and that time must not count towards the timeout.
    const throttleMs = Math.max(0, this.wire.requestQueue.throttledUntil - Date.now());
    return this.withTimeout(SILENCE_TIMEOUT_MS + throttleMs, () => this.exchange(request));
  }

  /** The SASL mechanisms that the broker offers, or an empty list if it requires no login. */
  async demandedMechanisms(): Promise<string[]> {
    const { errorCode, enabledMechanisms } = await this.send(saslHandshake({ mechanism: '' }));
    return errorCode === Code.unsupportedMechanism ? enabledMechanisms : [];
  }

  close(reason: Error = this.lost('the connection was closed')): void {
    this.failure ??= reason;
    this.interrupt(this.failure);
    this.wire.requestQueue.destroy();
    // Destroying the socket with an error makes kafkajs stop its own timers too.
    this.socket?.destroy(this.failure);
  }

  private exchange<Result>(request: Request<Result>): Promise<Result> {
    const response = { decode: request.decode, parse: (answer: Result) => answer };
    return this.wire.send({ request, response }) as Promise<Result>;
  }

  private async logIn(sasl: NonNullable<ConnectionSettings['sasl']>): Promise<void> {
    this.wire.setVersions(this.versions);
    this.wire.setSupportAuthenticationProtocol(true);
    try {
      await this.wire.authenticate();
    } catch (error) {
      const loginError = explainedLoginError(sasl, this.broker, this.lastSendError, error);
      // A broker also refuses valid credentials when it limits connections, is starting, or cannot reach its identity
      // provider.
      const isTemporary =
        loginError instanceof LoginRefused && (loginError.isRateLimit || provenLogins.has(this.settings));
      throw isTemporary ? new Unreachable(loginError.message) : loginError;
    }
    provenLogins.add(this.settings);
    const lifetimeMs = this.wire.sessionLifetime.toNumber();
    if (lifetimeMs > 0) this.renewAt = Date.now() + lifetimeMs * 0.8;
  }

  private withTimeout<T>(timeoutMs: number, work: () => Promise<T>): Promise<T> {
    return new Promise<T>((resolve, reject) => {
      if (this.failure) return reject(this.failure);
      this.interrupt = reject;
      this.watchdog = setTimeout(() => this.close(this.lost(`no answer for ${timeoutMs / 1000} s`)), timeoutMs);
      work().then(resolve, (error) => {
        if (isSetupError(error)) this.failure = error;
        this.close(error);
      });
    }).finally(() => {
      clearTimeout(this.watchdog);
      this.watchdog = undefined;
    });
  }

  private openSocket(onConnect: () => void): Socket {
    const { host, port } = this.address;
    const { tls } = this.settings;
    const socket = tls
      ? connectTls({ ...(isIP(host) ? {} : { servername: host }), ...tls, host, port }, onConnect)
      : connect({ host, port }, onConnect);
    this.socket = socket.setNoDelay(true).setKeepAlive(true, 60_000);
    // A broker disconnects right after it refuses a login. `setImmediate` lets that response be decoded first.
    const fail = (reason: Error): void => void setImmediate(() => this.close(reason));
    socket.once('data', (first: Buffer) => {
      if (first[0] !== 0x15 || first[1] !== 0x03) return;
      this.close(new SetupError(`The Kafka broker ${this.broker} expects TLS: set the tls option.`));
    });
    socket.on('data', () => this.watchdog?.refresh());
    socket.on('error', (error) => {
      this.failure ??= this.explain(error, socket);
      fail(this.failure);
    });
    socket.on('end', () => {
      this.failure ??= this.lost('it closed the connection');
      fail(this.failure);
    });
    return socket;
  }

  private explain(error: NodeJS.ErrnoException, socket: Socket): Error {
    if (socket instanceof TLSSocket && String(socket.authorizationError) === error.code) {
      return new SetupError(
        `The certificate of the Kafka broker ${this.broker} is not trusted (${error.message}): check its names and the tls.ca option.`,
      );
    }
    if (/^ERR_SSL_.*(CERTIFICATE|UNKNOWN_CA|HANDSHAKE_FAILURE|VERSION)/.test(error.code ?? '')) {
      return new SetupError(`The Kafka broker ${this.broker} refused TLS (${error.code}): check tls.cert and tls.key.`);
    }
    const hint = /before secure TLS/.test(error.message) ? ', which also happens on a port without TLS' : '';
    return this.lost(messageOf(error) + hint);
  }

  private lost(reason: string): Unreachable {
    return new Unreachable(`Cannot reach the Kafka broker ${this.broker}: ${reason}.`);
  }

  /** Works around kafkajs bugs on this one object, without affecting other users of kafkajs in the process. */
  private patch(wire: KafkajsConnection): void {
    // The request queue would otherwise set a 1 ms timer again and again, for as long as the connection is open.
    const queue = wire.requestQueue;
    const schedule = queue.scheduleCheckPendingRequests.bind(queue);
    queue.scheduleCheckPendingRequests = () => {
      if (queue.pending.length > 0 && !this.failure) schedule();
    };

    // A response that is not in the Kafka protocol would otherwise cause an uncaught exception.
    const processData = wire.processData.bind(wire);
    wire.processData = (data) => {
      try {
        processData(data);
      } catch {
        this.close(this.lost('its answer is not in the Kafka protocol'));
      }
    };

    // kafkajs reports a connection lost during the login just like a wrong password. Keep the original error, whose
    // code tells them apart.
    const send = wire.send.bind(wire);
    wire.send = (exchange) =>
      send(exchange).catch((error: LoginAnswer) => {
        this.lastSendError = error;
        throw error;
      });
  }
}
