import { setTimeout as sleep } from 'node:timers/promises';

/** What Prometheus asks for, and what the dashboard's page does while it is open. */
const POLLS = [
  { path: '/metrics', everyMs: 5000 },
  { path: '/v1/status', everyMs: 2000 },
];

/** Polls a worker's port. The function that it gives stops that, and says how many requests were answered. */
export async function watch(port: number): Promise<() => Promise<number>> {
  const get = async (path: string): Promise<void> => {
    const response = await fetch(`http://127.0.0.1:${port}${path}`);
    const body = await response.text();
    if (!response.ok) throw new Error(`${path} answered ${response.status}: ${body}`);
  };
  // The first scrape loads code, which belongs to the start.
  await Promise.all(POLLS.map(({ path }) => get(path)));

  const stopping = new AbortController();
  let answered = 0;
  const polling = Promise.all(
    POLLS.map(async ({ path, everyMs }) => {
      do {
        await get(path);
        answered++;
      } while (await sleep(everyMs, true, { signal: stopping.signal }).catch(() => false));
    }),
  );
  polling.catch(() => {});
  return async () => {
    stopping.abort();
    await polling;
    return answered;
  };
}
