import type { Logger } from '../base/log/log.js';
import type { Client } from '../client/client.js';
import type { WorkerState } from './bodies.js';

/** What the server needs of the worker that it runs in. */
export interface ServedWorker {
  readonly job: string;
  readonly log: Logger;
  /** Whether the job has sources, and all of them are bounded. */
  readonly isBounded?: boolean;
  state(): WorkerState;
  /** Whether the job takes no more messages for now, because of backpressure. */
  isFull(): boolean;
  /** This worker's metrics, in Prometheus's text format. */
  scrape(): Promise<{ contentType: string; text: string }>;
  /** A new client of the job, or `undefined` while the worker has not reached Redis yet. */
  openClient(): Client | undefined;
}
