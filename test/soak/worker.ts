// A worker process. It loads everything and then waits as a spare, so that it can join within milliseconds.
import { setTimeout as sleep } from 'node:timers/promises';
import { S3Client } from '@aws-sdk/client-s3';
import 'bullmq';
import { start, type Worker, type WorkerOptions } from 'keyloom';
import { watchCache } from './cache/counters.js';
import { addTo, type Coverage } from './coverage.js';
import { soakJob } from './job.js';
import {
  type Command,
  type Moment,
  type Phase,
  ReplyCutter,
  watchInvariants,
  watchPhases,
  withholdNews,
} from './probe.js';
import type { WorkloadName } from './workload.js';

export type Order =
  | { type: 'start'; workload: WorkloadName; seed: string; folder: string; options: WorkerOptions; skewMs: number }
  | { type: 'news'; isWithheld: boolean }
  | { type: 'skew'; byMs: number }
  | { type: 'watch'; phases: Phase[] }
  | { type: 'go on'; call: number }
  | { type: 'cut'; command: Command | undefined };

export type Notice =
  | { type: 'loaded' | 'joined' | 'decided' | 'checkpointed' | 'restored' | 'finished' | 'cut' | 'skewed' }
  | { type: 'counted'; sinceLast: Coverage }
  | { type: 'invariant'; stack: string }
  | { type: 'at'; phase: Phase; moment: Moment; call: number };

/** `start()` fails at once while Redis or the store is down, and whatever runs a worker then tries again. */
const OUTAGE = /^(Cannot reach Redis|Checkpoints cannot be kept|Could not (list|read|write))/;

/** A worker that is killed takes the counts of at most this long with it. */
const COUNTS_EVERY_MS = 200;

const tell = (notice: Notice): void => void process.send!(notice);
const say = (message: string): void => void process.stderr.write(`${message}\n`);
const trueNow = Date.now;
const cutter = new ReplyCutter();
const held = new Map<number, () => void>();
let watched: Phase[] = [];
let calls = 0;

watchPhases(S3Client.prototype, {
  onDecision: (completesCheckpoint) => tell({ type: completesCheckpoint ? 'checkpointed' : 'decided' }),
  onRestored: () => tell({ type: 'restored' }),
  at(phase, moment) {
    if (!watched.includes(phase)) return undefined;
    tell({ type: 'at', phase, moment, call: ++calls });
    return new Promise((resolve) => held.set(calls, resolve));
  },
});

watchInvariants((error) => tell({ type: 'invariant', stack: error.stack ?? error.message }));

function reportCacheEvents(): void {
  let sinceLast: Coverage = {};
  watchCache((event, times) => addTo(sinceLast, event, times));
  setInterval(() => {
    tell({ type: 'counted', sinceLast });
    sinceLast = {};
  }, COUNTS_EVERY_MS);
}

async function serve({ workload, seed, folder, options, skewMs }: Order & { type: 'start' }): Promise<void> {
  Date.now = () => trueNow() + skewMs;
  if (workload === 'cache') reportCacheEvents();
  let worker: Worker | undefined;
  while (!worker) {
    try {
      worker = await start(soakJob(workload, seed, folder), { ...options, log: { info: say, warn: say, error: say } });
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
  if (order.type === 'watch') watched = order.phases;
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
