import { once } from 'node:events';
import { type AddressInfo, connect, createServer, type Socket } from 'node:net';

export interface TestProxy {
  readonly port: number;
  /** The proxy as a Redis address. */
  readonly url: string;
  /** The proxy as an S3 endpoint. */
  readonly endpoint: string;
  /** Drops every open connection. New ones are accepted. */
  cut(): void;
  /** Drops every open connection, and each new one until `resume()`. */
  refuse(): void;
  /** Passes nothing on in either direction, on new connections too, until `resume()`. Nothing is lost. */
  stall(): void;
  /** Stalls once this many more bytes of replies have passed, and resolves then. */
  stallAfter(replyBytes: number): Promise<void>;
  resume(): void;
  /**
   * Lets the next request that contains `pattern` (any, without one) reach the server, and drops its connection
   * when the server answers. Resolves when that has happened.
   */
  cutBeforeReply(pattern?: string | RegExp): Promise<void>;
  stop(): Promise<void>;
}

interface Trap {
  pattern: string | RegExp;
  sprung(): void;
}

/** Starts a TCP proxy on loopback in front of a server that the test started. */
export async function startProxy(target: { port: number }): Promise<TestProxy> {
  const sockets = new Set<Socket>();
  const traps: Trap[] = [];
  let mode: 'open' | 'stalled' | 'refusing' = 'open';
  let replyBytesLeft = Infinity;
  let onStalled = (): void => {};

  function cut(): void {
    for (const socket of sockets) socket.destroy();
  }

  function stall(): void {
    mode = 'stalled';
    for (const socket of sockets) socket.pause();
  }

  function takeTrap(request: Buffer): Trap | undefined {
    const index = traps.findIndex(({ pattern }) =>
      typeof pattern === 'string' ? request.includes(pattern) : pattern.test(request.toString('latin1')),
    );
    return index < 0 ? undefined : traps.splice(index, 1)[0];
  }

  function link(client: Socket): void {
    const server = connect({ port: target.port, host: '127.0.0.1', noDelay: true });
    let trap: Trap | undefined;
    client.on('data', (request: Buffer) => {
      trap ??= takeTrap(request);
      server.write(request);
    });
    server.on('data', (reply: Buffer) => {
      if (trap) {
        client.destroy();
        trap.sprung();
        return;
      }
      client.write(reply.subarray(0, replyBytesLeft));
      if (reply.length > replyBytesLeft) {
        stall();
        server.unshift(reply.subarray(replyBytesLeft));
        onStalled();
      }
      replyBytesLeft = Math.max(0, replyBytesLeft - reply.length);
    });
    watch(client, server);
    watch(server, client);
  }

  function watch(socket: Socket, peer: Socket): void {
    sockets.add(socket);
    if (mode === 'stalled') socket.pause();
    socket.on('error', () => {});
    socket.on('close', () => {
      sockets.delete(socket);
      peer.destroySoon();
    });
  }

  const listener = createServer({ noDelay: true }, (client) => (mode === 'refusing' ? client.destroy() : link(client)));
  await once(listener.listen(0, '127.0.0.1'), 'listening');
  const { port } = listener.address() as AddressInfo;

  return {
    port,
    url: `redis://127.0.0.1:${port}`,
    endpoint: `http://127.0.0.1:${port}`,
    cut,
    stall,
    refuse() {
      mode = 'refusing';
      cut();
    },
    stallAfter(replyBytes) {
      replyBytesLeft = replyBytes;
      return new Promise((resolve) => {
        onStalled = resolve;
      });
    },
    resume() {
      mode = 'open';
      replyBytesLeft = Infinity;
      for (const socket of sockets) socket.resume();
    },
    cutBeforeReply: (pattern = '') => new Promise((sprung) => traps.push({ pattern, sprung })),
    async stop() {
      cut();
      await new Promise((resolve) => listener.close(resolve));
    },
  };
}
