// The program behind `workers.ts`: runs a job module as a worker, and reports to its parent.
import { pathToFileURL } from 'node:url';
import { start } from 'keyloom';
import { testShards } from './shards.js';

const { file, params, options } = JSON.parse(process.argv[2]!);
const tell = (message: object) => new Promise((resolve) => process.send!(message, resolve));

try {
  const exported = (await import(pathToFileURL(file).href)).default;
  const app = typeof exported === 'function' ? await exported(params) : exported;
  const worker = await start(app, {
    port: 0,
    shards: testShards(app),
    ...options,
  });
  process.once('SIGTERM', () => void worker.stop());
  await tell({ type: 'started', port: worker.port });
  worker.finished.then((summary) => tell({ type: 'finished', summary })).catch(() => {});
  await worker.stopped;
} catch (error) {
  await tell({ type: 'failed', message: (error as Error).stack });
  process.exitCode = 1;
}
// The process must now end by itself, which shows that a stopped worker leaves no handle open.
process.channel?.unref();
