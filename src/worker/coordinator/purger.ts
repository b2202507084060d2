/*
 * A purge replaces all kept checkpoints by ones that hold nothing which Redis had dropped when it was asked for. A
 * checkpoint can hold such data in three places, and the purge has a step for each:
 *
 * 1. In bases and journals. So the next checkpoint is a full one: the job record's `rebase` names it, and workers
 *    replace every base from before it.
 * 2. In log entries in flight, such as output that a sink has yet to take. So a checkpoint is "clean" only if every
 *    log's cursor has passed the end that the log had in the full checkpoint. All later ones are clean too.
 * 3. In older checkpoints and in uploads of failed attempts. So checkpoints go on until the oldest that is kept is
 *    clean. The deletion that follows each checkpoint has then removed every object from before the full one.
 *
 * Only the request and its answer are in Redis. A new coordinator therefore begins an unanswered purge again.
 */
import type { Checkpointer } from '../../checkpoint/checkpointer.js';
import type { Manifest } from '../../checkpoint/manifest.js';
import type { JobRecord } from '../../storage/redis/record.js';
import type { Survey } from './survey.js';

/** The pause after a checkpoint that has not advanced the purge. It doubles each time, up to the maximum. */
const FIRST_PAUSE_MS = 100;
const MAX_PAUSE_MS = 60_000;

/** How far one purge has come. */
interface Purge {
  /** It serves all requests up to this number. Later ones share the next purge. */
  readonly request: number;
  /** The number of the checkpoint that was to be the full one. If that fails, the next to complete takes its place. */
  readonly rebase: number;
  /** The logs of the full checkpoint, once it is complete. */
  logs?: Manifest['logs'];
  /** The number of the first clean checkpoint, and how many clean ones there have been. */
  firstClean?: number;
  cleanCount: number;
  /** The number of the last checkpoint that was taken into account. */
  lastSeen: number;
  pauseMs: number;
  notBefore: number;
}

/** The coordinator's side of a purge of the checkpoints. */
export class Purger {
  private purge: Purge | undefined;
  /** The last request that this term has answered, which an older survey may not show yet. */
  private answered = 0;

  constructor(
    private readonly checkpointer: Pick<Checkpointer, 'newest' | 'isPruning' | 'isPurging' | 'oldestKept'>,
    /** How many checkpoints the job keeps. */
    private readonly keep: number,
    /** Queues a write to the home shard's job record, ahead of those of any later checkpoint. */
    private readonly write: (fields: Partial<JobRecord>) => void,
  ) {}

  /** Advances the purge, if one is wanted, and returns whether it needs a checkpoint now. Call it between checkpoints. */
  advance({ record, outputs }: Pick<Survey, 'record' | 'outputs'>): boolean {
    if (!this.purge && record.purgeWanted <= Math.max(record.purged, this.answered)) return false;
    this.purge ??= this.begin(record.purgeWanted, record.checkpoint + 1);
    const { purge } = this;
    const { newest, isPruning, oldestKept } = this.checkpointer;
    if (!newest || newest.id < purge.rebase) return true;
    if (isPruning) return false;
    if (newest.id > purge.lastSeen) this.takeIntoAccount(purge, newest);
    if (oldestKept >= (purge.firstClean ?? Infinity)) {
      this.answered = purge.request;
      this.purge = undefined;
      this.checkpointer.isPurging = false;
      this.write({ purged: purge.request });
      return false;
    }
    const isDelivered = [...outputs].every(([task, { cursor }]) => cursor >= endOf(purge.logs!, task));
    return isDelivered && performance.now() >= purge.notBefore;
  }

  private begin(request: number, rebase: number): Purge {
    this.write({ rebase });
    this.checkpointer.isPurging = true;
    return { request, rebase, cleanCount: 0, lastSeen: 0, pauseMs: FIRST_PAUSE_MS, notBefore: 0 };
  }

  private takeIntoAccount(purge: Purge, { id, logs }: Manifest): void {
    const isFirst = purge.logs === undefined;
    purge.logs ??= logs;
    purge.lastSeen = id;
    const isClean = Object.entries(logs).every(([task, [cursor]]) => cursor >= endOf(purge.logs!, task));
    if (isClean) {
      purge.firstClean ??= id;
      purge.cleanCount++;
    }
    if (isClean ? purge.cleanCount < this.keep : isFirst) return;
    // A backlog has yet to drain, or the store does not delete. Neither is helped by checkpoints in quick succession.
    purge.notBefore = performance.now() + purge.pauseMs;
    purge.pauseMs = Math.min(2 * purge.pauseMs, MAX_PAUSE_MS);
  }
}

function endOf(logs: Manifest['logs'], task: string): number {
  return logs[task]?.[1] ?? 0;
}
