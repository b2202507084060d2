import { Signal } from '../../../base/async/signal.js';

/** An owner of buffered records that can be dropped and fetched again. */
export interface BufferOwner {
  /** Whether the job has not asked for the records for a while, as when it holds that partition back. */
  readonly isIdle: boolean;
  /** Drops the records, which frees the owner's share of every budget. */
  evict(): void;
}

/** How often a caller that waits for room checks for idle owners to evict. */
const EVICTION_CHECK_MS = 100;

/**
 * Limits the bytes that all the partitions of a source buffer together. Sizes are known only after a fetch or a
 * decompression, so a caller that finds room may overshoot the limit. Idle owners are evicted when others wait.
 * Otherwise partitions that the job holds back could block for ever the partitions that it is waiting for.
 */
export class MemoryBudget {
  private used = 0;
  private readonly bytesByOwner = new Map<BufferOwner, number>();
  private readonly freed = new Signal(new AbortController().signal);
  private lastWork: Promise<unknown> = Promise.resolve();

  constructor(private readonly limitBytes: number) {}

  get hasRoom(): boolean {
    return this.used < this.limitBytes;
  }

  /** Records how many bytes an owner buffers now. */
  set(owner: BufferOwner, bytes: number): void {
    this.used += bytes - (this.bytesByOwner.get(owner) ?? 0);
    if (bytes > 0) this.bytesByOwner.set(owner, bytes);
    else this.bytesByOwner.delete(owner);
    if (this.hasRoom) this.freed.raise();
  }

  /**
   * Runs `work` once there is room. Callers run one at a time, in order, so that each sees what the previous one
   * allocated.
   */
  whenRoom<T>(work: () => T | Promise<T>): Promise<T> {
    const result = this.lastWork.then(async () => {
      while (!this.hasRoom) {
        await this.freed.next(EVICTION_CHECK_MS);
        for (const owner of this.bytesByOwner.keys()) if (!this.hasRoom && owner.isIdle) owner.evict();
      }
      return work();
    });
    // Do not retain the result, which may be large.
    this.lastWork = result.then(
      () => {},
      () => {},
    );
    return result;
  }
}
