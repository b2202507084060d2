/*
 * The stores folder hides the difference between S3 and a folder on disk behind `ObjectStore`, which is all that
 * checkpoints and savepoints need of either.
 *
 * open-store.ts picks a backend by the address. folder-store.ts and s3-store.ts are the backends, and store-backend.ts
 * wraps either one with name checks, timeouts and error messages.
 *
 * Invariants:
 * - A put is atomic, and durable once it resolves. A put that failed or timed out may still take effect later.
 * - No object name can refer to anything outside the store's folder or prefix.
 * - A read or listing sees every earlier put and delete. Fencing through the store relies on this (see archive.ts).
 */
/**
 * Where checkpoints are kept: a flat space of objects with `/` in their names, under one folder or S3 prefix.
 * Every call ends in bounded time, and every error names the store without its credentials.
 */
export interface ObjectStore {
  /** The store's address, without credentials. */
  readonly address: string;
  /** Throws a `SetupError` unless the store can be reached. */
  check(): Promise<void>;
  /** Stores an object durably, given as one buffer or as several to concatenate. Readers see all of it or none. */
  put(name: string, bytes: Uint8Array | Uint8Array[]): Promise<void>;
  /** The object, or `undefined` if there is none. */
  get(name: string): Promise<Buffer | undefined>;
  /** The full names of all objects below `folder`, which ends in `/`, sorted. */
  list(folder: string): Promise<string[]>;
  /** Deletes objects; missing ones are no error. */
  delete(names: string[]): Promise<void>;
  /** Deletes what unfinished puts have left in `folder`, however young. A put under way starts again. */
  deleteUnfinished(folder: string): Promise<void>;
  /** Ends pending requests and frees connections. */
  close(): void;
}
