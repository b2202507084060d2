// One of the processes of `keyloom run --workers N`.
import { once } from 'node:events';
import { onCrashProgress } from '../../worker/crashes/crash-progress.js';
import { EXIT } from '../command.js';
import { describeFailure, exit, logCrashes, tolerateClosedOutput } from '../exit.js';
import { traceImports } from './imports.js';
import { type RunObserver, runWorker } from './run-worker.js';
import { STOP_SIGNALS, whenAborted } from './signals.js';
import { printOverStatusLine } from './status-line.js';
import type { SupervisorMessage, WorkerMessage } from './worker-messages.js';

const stop = new AbortController();
let lastReport: Promise<unknown> | undefined;

function report(message: WorkerMessage): void {
  lastReport = new Promise((sent) => process.send!(message, sent));
}

/** Sends a message, and resolves with the supervisor's reply, or with undefined once this process is told to stop. */
async function askSupervisor(question: WorkerMessage): Promise<SupervisorMessage | undefined> {
  report(question);
  return (await Promise.race([once(process, 'message'), whenAborted(stop.signal)]))?.[0];
}

const observer: RunObserver = {
  loaded: async (job) => void (await askSupervisor({ type: 'loaded', job })),
  restoring: (progress) => report({ type: 'restoring', progress }),
  started: () => report({ type: 'started' }),
  halted: (location) => report({ type: 'halted', location }),
  finished: (summary) => report({ type: 'finished', summary }),
};

tolerateClosedOutput();
logCrashes();
printOverStatusLine();
onCrashProgress(() => report({ type: 'crash-headway' }));
// The channel closes when the supervisor ends, even by SIGKILL, so no worker is left behind.
for (const event of [...STOP_SIGNALS, 'disconnect']) process.on(event, () => stop.abort());
if (!process.connected) stop.abort();

let code: number = EXIT.ok;
let flushImports: (() => void) | undefined;
try {
  const reply = await askSupervisor({ type: 'listening' });
  if (reply?.type === 'load') {
    if (reply.traceImports) flushImports = traceImports((files) => report({ type: 'imported', files }));
    await runWorker(reply.file, reply.options, observer, stop.signal);
  }
} catch (error) {
  flushImports?.();
  report({ type: 'failed', description: describeFailure(error) });
  code = EXIT.failed;
}
await lastReport;
await exit(code);
