import { expect, onTestFinished, test, vi } from 'vitest';
import { startServing } from '../../src/worker/serving.js';

test('a worker that took long to start is running once it has joined, until Redis is silent', async () => {
  vi.useFakeTimers({ toFake: ['setInterval', 'clearInterval'] });
  onTestFinished(() => void vi.useRealTimers());
  const log = { info() {}, warn() {}, error() {} };
  const serving = await startServing({ plan: { name: 'slow' }, log } as never, { port: 0 });
  onTestFinished(() => serving.close());
  const membership = { state: 'starting', polls: 0 };
  serving.attach(membership as never, undefined as never);
  const health = async () => (await fetch(`http://127.0.0.1:${serving.port}/healthz`)).json();

  vi.advanceTimersByTime(10_000);
  membership.state = 'running';
  expect(await health()).toEqual({ state: 'running' });
  vi.advanceTimersByTime(2000);
  expect(await health()).toEqual({ state: 'recovering' });
});
