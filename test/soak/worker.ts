// A worker process. It loads everything and then waits as a spare, so that it can join within milliseconds.
import { setTimeout as sleep } from 'node:timers/promises';
import { S3Client } from '@aws-sdk/client-s3';
import 'bullmq';
import { start, type Worker, type WorkerOptions } from 'keyloom';
import { soakJob } from './job.js';
import { type Command, type Moment, ReplyCutter, type Step, watchSteps, withholdNews } from './probe.js';

export type Order =
  | { type: 'start'; seed: string; folder: string; options: WorkerOptions; skewMs: number }
  | { type: 'news'; isWithheld: boolean }
  | { type: 'skew'; byMs: number }
  | { type: 'watch'; steps: Step[] }
  | { type: 'go on'; call: number }
  | { type: 'cut'; command: Command | undefined };

export type Notice =
  | { type: 'loaded' | 'joined' | 'directed' | 'checkpointed' | 'restored' | 'finished' | 'cut' | 'skewed' }
  | { type: 'at'; step: Step; moment: Moment; call: number };

/** `start()` fails at once while Redis or the store is down, and whatever runs a worker then tries again. */
const OUTAGE = /^(Cannot reach Redis|Checkpoints cannot be kept|Could not (list|read|write))/;

const tell = (notice: Notice): void => void process.send!(notice);
const say = (message: string): void => void process.stderr.write(`${message}\n`);
const trueNow = Date.now;
const cutter = new ReplyCutter();
const held = new Map<number, () => void>();
let watched: Step[] = [];
let calls = 0;

watchSteps(S3Client.prototype, {
  onDirected: (completesCheckpoint) => tell({ type: completesCheckpoint ? 'checkpointed' : 'directed' }),
  onRestored: () => tell({ type: 'restored' }),
  at(step, moment) {
    if (!watched.includes(step)) return undefined;
    tell({ type: 'at', step, moment, call: ++calls });
    return new Promise((resolve) => held.set(calls, resolve));
  },
});

async function serve({ seed, folder, options, skewMs }: Order & { type: 'start' }): Promise<void> {
  Date.now = () => trueNow() + skewMs;
  let worker: Worker | undefined;
  while (!worker) {
    try {
      worker = await start(soakJob(seed, folder), { ...options, log: { info: say, warn: say, error: say } });
    } catch (error) {
      if (!OUTAGE.test((error as Error).message)) throw error;
      say(`Not started: ${(error as Error).message}`);
      await sleep(200);
    }
  }
  process.once('SIGTERM', () => void worker.stop());
  tell({ type: 'joined' });
  worker.finished.then(
    () => tell({ type: 'finished' }),
    () => {},
  );
  await worker.stopped;
  process.exit(0);
}

process.on('message', (order: Order) => {
  if (order.type === 'start') void serve(order);
  if (order.type === 'news') withholdNews(order.isWithheld);
  if (order.type === 'watch') watched = order.steps;
  if (order.type === 'go on') {
    held.get(order.call)?.();
    held.delete(order.call);
  }
  if (order.type === 'skew') {
    Date.now = () => trueNow() + order.byMs;
    tell({ type: 'skewed' });
  }
  if (order.type === 'cut') {
    if (order.command) cutter.arm(order.command, () => tell({ type: 'cut' }));
    else cutter.disarm();
  }
});
process.once('disconnect', () => process.exit(1));
tell({ type: 'loaded' });
