import { unlessAborted } from '../../base/async/signal.js';
import type { Link } from '../../storage/redis/link.js';
import { inspect } from '../../storage/redis/record.js';
import type { Control } from '../scope/control.js';
import type { SessionScope } from '../scope/scope.js';

/**
 * Once an exactly-once sink has stored its position, its rejected records are never seen again, not even after a
 * restore. So a lane's write waits here until a checkpoint holds their dead letters.
 */
export class Rejections {
  /** For each batch, how many of its dead letters a checkpoint holds. */
  private readonly safe = new WeakMap<object, number>();
  private askedAt = -Infinity;

  constructor(
    private readonly scope: SessionScope,
    private readonly control: Control,
    private readonly link: Link,
    private readonly signal: AbortSignal,
  ) {}

  /** `batch`, which is the same object in every try at it, has committed `count` dead letters so far. */
  async checkpointed(batch: object, count: number): Promise<void> {
    const { control, link, safe } = this;
    if (count <= (safe.get(batch) ?? 0)) return;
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
    safe.set(batch, Math.max(safe.get(batch) ?? 0, count));
  }

  /** A steady trickle of rejections must not make checkpoints run back to back, unless the job waits for them. */
  private mayAsk(): boolean {
    const { control, scope } = this;
    if (control.draining || control.backpressure.isFull || control.record.stage === 'flushing') return true;
    return performance.now() >= this.askedAt + scope.plan.checkpoint!.everyMs;
  }
}
