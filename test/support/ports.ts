import { randomInt } from 'node:crypto';
import { createServer, type Server } from 'node:net';

// Both ranges lie below those from which systems pick ports for outgoing connections and for `listen(0)`.
const FIRST_PORT = 12_000;
const PORTS = 10_000;

export interface ReservedPort {
  port: number;
  release(): void;
}

/**
 * A free loopback port that no other test takes, also while nothing listens on it.
 * The reservation is a listener on a twin port, so it ends with this process.
 */
export async function reservePort(): Promise<ReservedPort> {
  for (let attempt = 0; attempt < 100; attempt++) {
    const port = FIRST_PORT + randomInt(PORTS);
    const twin = await tryListen(port + PORTS);
    const trial = twin && (await tryListen(port));
    if (trial) {
      await new Promise((resolve) => trial.close(resolve));
      return { port, release: () => void twin.close() };
    }
    twin?.close();
  }
  throw new Error('Found no free loopback port.');
}

function tryListen(port: number): Promise<Server | undefined> {
  return new Promise((resolve) => {
    const server = createServer((socket) => socket.destroy()).unref();
    server.once('error', () => resolve(undefined)).listen(port, '127.0.0.1', () => resolve(server));
  });
}
