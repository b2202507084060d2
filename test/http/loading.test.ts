import { actor, job } from 'keyloom';
import { expect, test, vi } from 'vitest';
import { stage } from '../support/running.js';

const { loaded, noting } = vi.hoisted(() => {
  const loaded: string[] = [];
  const noting = (name: string) => (load: () => Promise<object>) => {
    loaded.push(name);
    return load();
  };
  return { loaded, noting };
});
vi.mock('zod', (load) => noting('zod')(load));
vi.mock('@asteasolutions/zod-to-openapi', (load) => noting('zod-to-openapi')(load));

test('zod is loaded only for a port, and the OpenAPI generator only for the description', async () => {
  const { start } = await stage();
  const app = job('idle', { checkpoint: false, actors: [actor('idle', { handlers: { ping() {} } })] });
  await start(app);
  expect(loaded).toEqual([]);
  const { port } = await start(app, { port: 0 });
  expect(loaded).toEqual(['zod']);
  expect((await fetch(`http://127.0.0.1:${port}/v1/openapi.json`)).status).toBe(200);
  expect(loaded).toEqual(['zod', 'zod-to-openapi']);
});
