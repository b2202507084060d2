/**
 * Where checkpoints are kept: a flat space of objects with `/` in their names, under one folder or S3 prefix.
 * Every call ends in bounded time, and every error names the store without its credentials.
 */
export interface ObjectStore {
  /** The store's address, fit to show. */
  readonly address: string;
  /** Throws a `SetupError` unless the store can be reached. */
  check(): Promise<void>;
  /** Stores an object durably, whole or from pieces. Readers see all of it or none of it. */
  put(name: string, bytes: Uint8Array | Uint8Array[]): Promise<void>;
  /** The object, or `undefined` if there is none. */
  get(name: string): Promise<Buffer | undefined>;
  /** The full names of all objects below `folder`, which ends in `/`, sorted. */
  list(folder: string): Promise<string[]>;
  /** Deletes objects; missing ones are no error. */
  delete(names: string[]): Promise<void>;
  /** Ends pending requests and frees connections. */
  close(): void;
}
