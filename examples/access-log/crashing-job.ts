// The same job, but the worker that reads the log dies halfway through it, once, with no chance to tidy up.
import { existsSync, writeFileSync } from 'node:fs';
import { consoleSink } from 'keyloom';
import app, { log, requests } from './job.js';

const marker = process.env.CRASH_MARKER!;
const half = existsSync(marker) ? 0 : Math.ceil((await countRequests()) / 2);
let seen = 0;

requests
  .filter(() => {
    if (++seen !== half || existsSync(marker)) return false;
    writeFileSync(marker, '');
    console.error(`Killing process ${process.pid} with SIGKILL, at request ${half.toLocaleString('en-US')}.`);
    return process.kill(process.pid, 'SIGKILL');
  })
  .sink('nothing', consoleSink());

async function countRequests(): Promise<number> {
  const context = {
    job: app.name,
    id: 'log',
    instance: 'count',
    discovered: false,
    signal: new AbortController().signal,
    log: console,
  };
  let count = 0;
  for (const split of await log.splits(context)) {
    const reader = await log.open(split, undefined, context);
    for (let batch = await reader.read(); batch; batch = await reader.read()) count += batch.records.length;
    await reader.close();
  }
  return count;
}

export default app;
