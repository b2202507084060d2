// The heartbeat thread's connection to Redis. The build inlines the thread's program, so that it survives bundling,
// and the program can therefore import nothing but Node's own modules. With ioredis in it, every process would hold a
// second copy of that library for the sake of three commands: AUTH, SELECT and EVAL.
import { connect } from 'node:net';
import { connect as connectTls } from 'node:tls';

const CRLF = Buffer.from('\r\n');
const KEEP_ALIVE_MS = 30_000;
/** Redis's answer to a password that it does not need. The worker's other connections ignore that error too. */
const NEEDLESS_PASSWORD = /no password is set|without any password configured/;

/** One connection, which never reconnects. The first error closes it, and ends the wait of every pending command. */
export class HeartbeatConnection {
  #socket;
  #timeoutMs;
  #loggedIn;
  /** For each command that awaits its reply, oldest first. @type {((value?: unknown) => void)[]} */
  #callbacks = [];
  /** The start of a reply that has not arrived in full. */
  #received = Buffer.alloc(0);

  /**
   * @param {import('../../storage/redis/address.js').ConnectionSettings} master
   * @param {number} timeoutMs How long a command may wait for its reply.
   */
  constructor({ host, port, username, password, db, tls }, timeoutMs) {
    this.#timeoutMs = timeoutMs;
    this.#socket = tls ? connectTls({ host, port, ...tls }) : connect({ host, port });
    this.#socket
      .setNoDelay()
      .setKeepAlive(true, KEEP_ALIVE_MS)
      .on('data', (chunk) => this.#receive(chunk))
      .on('error', () => {})
      .on('close', () => {
        for (const callback of this.#callbacks.splice(0)) callback();
      });
    const credentials = username ? [username, password ?? ''] : password ? [password] : undefined;
    this.#loggedIn = Promise.all([
      credentials && this.#send(['AUTH', ...credentials]),
      db && this.#send(['SELECT', db]),
    ]);
  }

  get isClosed() {
    return !this.#socket.writable;
  }

  /**
   * Runs a script that returns no array, and discards its result. Resolves when it has run or failed.
   * @param {string} source
   * @param {string[]} keys
   * @param {(string | Uint8Array)[]} args
   */
  async eval(source, keys, args) {
    // Sent behind a refused AUTH, the script would run as the default user.
    await this.#loggedIn;
    await this.#send(['EVAL', source, keys.length, ...keys, ...args]);
  }

  /** Closes the connection once the commands that were sent have left this process. */
  close() {
    this.#socket.destroySoon();
  }

  /**
   * @param {(string | number | Uint8Array)[]} command
   */
  async #send(command) {
    if (this.isClosed) return;
    const parts = command.flatMap((part) => {
      const bytes = part instanceof Uint8Array ? part : Buffer.from(String(part));
      return [Buffer.from(`$${bytes.length}\r\n`), bytes, CRLF];
    });
    this.#socket.write(Buffer.concat([Buffer.from(`*${command.length}\r\n`), ...parts]));
    // The socket's own timeout would not do, since each further renewal that is written restarts it.
    const timer = setTimeout(() => this.#socket.destroy(), this.#timeoutMs);
    await new Promise((resolve) => this.#callbacks.push(resolve));
    clearTimeout(timer);
  }

  /**
   * Takes the complete replies from the input. In RESP2 a reply is one line, which for a bulk string (`$`) gives the
   * length of the bytes that follow, or -1 for nil.
   * @param {Buffer} chunk
   */
  #receive(chunk) {
    this.#received = Buffer.concat([this.#received, chunk]);
    for (let lineEnd = this.#received.indexOf(CRLF); lineEnd >= 0; lineEnd = this.#received.indexOf(CRLF)) {
      const line = this.#received.toString('latin1', 0, lineEnd);
      if (!/^[+:$]/.test(line) && !NEEDLESS_PASSWORD.test(line)) return void this.#socket.destroy();
      const bodyBytes = /^\$\d/.test(line) ? Number(line.slice(1)) + CRLF.length : 0;
      const end = lineEnd + CRLF.length + bodyBytes;
      if (end > this.#received.length) return;
      this.#received = this.#received.subarray(end);
      this.#callbacks.shift()?.();
    }
  }
}
