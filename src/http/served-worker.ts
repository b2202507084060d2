import type { Logger } from '../base/log/log.js';
import type { Client } from '../client/client.js';
import type { WorkerState } from './bodies.js';

/** What the server needs of the worker that it runs in. */
export interface Served {
  readonly job: string;
  readonly log: Logger;
  /** Whether the job has sources, and all of them end. */
  readonly isBounded?: boolean;
  state(): WorkerState;
  isFull(): boolean;
  scrape(): Promise<{ contentType: string; text: string }>;
  /** A new client of the job, or nothing while the worker has not reached Redis yet. */
  openClient(): Client | undefined;
}
