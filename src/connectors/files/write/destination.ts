/** Where a sink keeps positions and unfinished files. Readers of output folders skip names that start with a dot. */
export const HIDDEN_FOLDER = '.keyloom';
export const STAGED_FOLDER = 'staged';

/** A folder, or a prefix in a bucket. Paths are relative to it and use forward slashes. */
export interface Destination {
  /** The address as the user gave it. */
  readonly label: string;
  /** Every file at any depth, hidden ones too. */
  list(): AsyncIterable<string>;
  /** Throws unless files can be written. */
  probe(): Promise<void>;
  lane(name: string): LaneStore;
  close(): void;
}

/** An output file that readers cannot see yet. */
export interface StagedFile {
  /** Unique, so that a stale writer's files never collide with those of its successor. */
  id: string;
  /** Where it will be published. */
  path: string;
  bytes: number;
  /** How many appends it is made of. */
  pieces: number;
}

/** What one commit records. This is a stored format. */
export interface LaneState {
  version: 1;
  position?: string;
  /** How many files the lane has begun. */
  files: number;
  /** The CSV header, when it comes from the records. */
  columns?: string[];
  /** Files that may grow. Only their first `bytes` are committed. */
  open: StagedFile[];
  /** Files that are complete. Those that are no longer staged have been published. */
  sealed: StagedFile[];
}

/** One writer's hold on the storage of one lane. */
export interface LaneStore {
  /** Whether anything was ever committed. It does not disturb a writer. */
  used(): Promise<boolean>;
  /** Makes sure that no earlier writer can commit, and then reads the last commit. */
  claim(): Promise<string | undefined>;
  /** Atomic. When it returns, the state and all earlier appends are durable. Throws `FencedError` for a stale writer. */
  commit(state: string): Promise<void>;
  append(file: StagedFile, bytes: Buffer): Promise<void>;
  /** The committed part of an earlier writer's open file, out of that writer's reach. */
  adopt(file: StagedFile): Promise<StagedFile>;
  /** Shows a sealed file and stops staging it. Does nothing if it is no longer staged. */
  publish(file: StagedFile): Promise<void>;
  /** Names of what is staged. Each starts with the id of its file. */
  staged(): Promise<string[]>;
  discard(name: string): Promise<void>;
  release(): Promise<void>;
}

export class FencedError extends Error {
  override name = 'FencedError';

  constructor(label: string) {
    super(`A newer writer has taken over the output in ${label}.`);
  }
}
