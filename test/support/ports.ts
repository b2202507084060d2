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
    const reserved = await reserve(FIRST_PORT + randomInt(PORTS));
    if (reserved) return reserved;
  }
  throw new Error('Found no free loopback port.');
}

/** Two ports in a row. `port` is the first. */
export async function reserveTwoPorts(): Promise<ReservedPort> {
  for (;;) {
    const first = await reservePort();
    const second = await reserve(first.port + 1);
    if (second) return { port: first.port, release: () => void [first.release(), second.release()] };
    first.release();
  }
}

async function reserve(port: number): Promise<ReservedPort | undefined> {
  const twin = await tryListen(port + PORTS);
  const trial = twin && (await tryListen(port));
  if (!trial) return void twin?.close();
  await new Promise((resolve) => trial.close(resolve));
  return { port, release: () => void twin.close() };
}

function tryListen(port: number): Promise<Server | undefined> {
  return new Promise((resolve) => {
    const server = createServer((socket) => socket.destroy()).unref();
    server.once('error', () => resolve(undefined)).listen(port, '127.0.0.1', () => resolve(server));
  });
}
