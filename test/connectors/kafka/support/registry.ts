import { once } from 'node:events';
import { readFile, writeFile } from 'node:fs/promises';
import { createServer } from 'node:http';
import { createRequire } from 'node:module';
import type { AddressInfo } from 'node:net';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { onTestFinished } from 'vitest';
import { scratch } from '../../../support/scratch.js';

interface Recipe {
  decode(bytes: Buffer): Promise<unknown>;
  encode(id: number, data: unknown): Promise<Buffer>;
}

/** The manual's recipe, word for word, in front of a stand-in for the one registry endpoint that it uses. */
export async function registryRecipe(schemas: Record<number, object>) {
  const manual = await readFile(new URL('../../../../docs/kafka.md', import.meta.url), 'utf8');
  const avsc = pathToFileURL(createRequire(import.meta.url).resolve('avsc')).href;
  const file = join(scratch(), 'registry.mjs');
  await writeFile(file, /\/\/ registry\.js\n(.*?)```/s.exec(manual)![1]!.replace("'avsc'", JSON.stringify(avsc)));

  const state = { fault: undefined as 'busy' | 'hangs up' | undefined };
  const server = createServer((request, response) => {
    const schema = schemas[Number(/^\/schemas\/ids\/(\d+)$/.exec(request.url!)?.[1])];
    if (state.fault === 'hangs up') request.socket.destroy();
    else
      response
        .writeHead(state.fault ? 503 : schema ? 200 : 404)
        .end(JSON.stringify({ schema: JSON.stringify(schema) }));
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => void server.close().closeAllConnections());
  const { schemaRegistry } = await import(file);
  return { state, recipe: (): Recipe => schemaRegistry(`http://127.0.0.1:${(server.address() as AddressInfo).port}`) };
}
