import { once } from 'node:events';
import { type AddressInfo, connect, createServer, type Socket } from 'node:net';
import { onTestFinished } from 'vitest';
import { startRedis, type TestRedis } from '../../support/redis.js';

/** How a managed service differs from an ordinary Redis. */
export interface Quirks {
  /** Commands that clients may send but scripts may not run. */
  notInScripts?: string[];
  /** Fields that INFO lacks. */
  hiddenFields?: string[];
  /** Refuses a script that declares no keys. */
  needsKeys?: boolean;
}

export interface StandIn {
  readonly url: string;
  /** The server itself, where the commands of `notInScripts` go by their names spelt backwards. */
  readonly behind: TestRedis;
}

const backwards = (name: string): string => [...name].reverse().join('');

/**
 * A real Redis behind a proxy that makes it act like such a service, until the test ends. Commands are renamed in the
 * server, and the proxy translates those that clients send. All its changes keep the length of what passes.
 */
export async function standIn({ notInScripts = [], hiddenFields = [], needsKeys = false }: Quirks): Promise<StandIn> {
  const behind = await startRedis({
    args: notInScripts.flatMap((name) => ['--rename-command', name, backwards(name)]),
  });
  const renamed = new RegExp(String.raw`(?<=\*\d+\r\n\$\d+\r\n)(?:${notInScripts.join('|') || '\0'})(?=\r\n)`, 'gi');
  const hidden = new RegExp(String.raw`(?<=\r\n)(?:${hiddenFields.join('|') || '\0'})(?=:)`, 'g');
  const keyless = /(?<=\*\d+\r\n\$4\r\n)eval(?=\r\n\$\d+\r\n[^\r]*\r\n\$1\r\n0\r\n)/gi;
  const toServer = (text: string): string =>
    (needsKeys ? text.replace(keyless, backwards) : text).replace(renamed, backwards);
  const toClient = (text: string): string => text.replace(hidden, backwards);

  const sockets = new Set<Socket>();
  const pass = (from: Socket, to: Socket, change: (text: string) => string): void => {
    sockets.add(from);
    from.on('data', (chunk: Buffer) => to.write(change(chunk.toString('latin1')), 'latin1'));
    from.on('error', () => {}).on('close', () => to.destroySoon());
  };
  const proxy = createServer({ noDelay: true }, (client) => {
    const server = connect({ host: '127.0.0.1', port: behind.port, noDelay: true });
    pass(client, server, toServer);
    pass(server, client, toClient);
  });
  await once(proxy.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(async () => {
    for (const socket of sockets) socket.destroy();
    proxy.close();
    await behind.stop();
  });
  return { url: `redis://127.0.0.1:${(proxy.address() as AddressInfo).port}`, behind };
}
