import { unlessAborted } from '../../base/async/signal.js';
import type { Link } from '../../storage/redis/link.js';
import { inspect } from '../../storage/redis/record.js';
import type { Control } from '../scope/control.js';
import type { SessionScope } from '../scope/scope.js';

/**
 * Makes a sink lane's write wait until a checkpoint holds the dead letters of the records that it has rejected. Once an
 * exactly-once sink has stored its position, those records are never delivered again, so a restore to an earlier
 * checkpoint would lose their dead letters.
 */
export class RejectionWait {
  /** For each batch, how many of its dead letters a checkpoint holds. */
  private readonly checkpointedCounts = new WeakMap<object, number>();
  private askedAt = -Infinity;

  constructor(
    private readonly scope: SessionScope,
    private readonly control: Control,
    private readonly link: Link,
    private readonly signal: AbortSignal,
  ) {}

  /**
   * Resolves once a complete checkpoint holds the `count` dead letters that `batch` has committed so far. `batch` must
   * be the same object in every try, so that a retry does not wait again.
   */
  async untilCheckpointed(batch: object, count: number): Promise<void> {
    const { control, link, checkpointedCounts } = this;
    if (count <= (checkpointedCounts.get(batch) ?? 0)) return;
    const { epoch } = await inspect(link, ['epoch']);
    let hasAsked = false;
    while (control.released.id <= epoch) {
      if (!hasAsked && this.mayAsk()) {
        hasAsked = true;
        this.askedAt = performance.now();
        await link.run('want-checkpoint', { isPromised: false });
      }
      await unlessAborted(control.polled.next(), this.signal);
    }
    checkpointedCounts.set(batch, Math.max(checkpointedCounts.get(batch) ?? 0, count));
  }

  /**
   * Whether to request an early checkpoint. A steady trickle of rejections must not make checkpoints run back to back,
   * so there is one request per checkpoint interval, unless the whole job is waiting for this sink.
   */
  private mayAsk(): boolean {
    const { control, scope } = this;
    if (control.draining || control.backpressure.isFull || control.record.stage === 'flushing') return true;
    return performance.now() >= this.askedAt + scope.plan.checkpoint!.everyMs;
  }
}
