import { setTimeout as sleep } from 'node:timers/promises';
import { unlessAborted } from '../../base/async/signal.js';
import { messageOf } from '../../base/describe.js';
import type { SplitReader } from '../../streams/source.js';
import { decodeSplitPosition } from '../../streams/split-position.js';
import type { Control } from '../scope/control.js';
import type { SessionScope } from '../scope/scope.js';
import type { SplitBuffer } from './split-buffer.js';

const RETRY_AFTER_MS = 1000;

/**
 * Calls `reader.checkpointed` with each new position that will never be read again, like Flink's
 * `notifyCheckpointComplete`. That is the position in the last complete checkpoint or, in a job without checkpoints,
 * the committed one. Returns once the reader knows of the split's end, or of the last checkpoint of a stopped job.
 */
export async function acknowledgePositions(
  { plan, log }: SessionScope,
  control: Control,
  { source, task, buffer }: { source: string; task: string; buffer: SplitBuffer },
  reader: SplitReader<unknown>,
  signal: AbortSignal,
): Promise<void> {
  let acknowledged: Buffer | undefined;
  while (reader.checkpointed) {
    const safe = plan.checkpoint ? control.released.splits.get(task) : buffer.committedPosition;
    if (safe && !acknowledged?.equals(safe)) {
      acknowledged = safe;
      const { reader: position, status } = decodeSplitPosition(safe);
      try {
        if (position !== undefined) await unlessAborted(reader.checkpointed(position), signal);
      } catch (error) {
        signal.throwIfAborted();
        log.warn(`The source '${source}' could not be told of a checkpoint, and is told again: ${messageOf(error)}`);
        acknowledged = undefined;
        await sleep(RETRY_AFTER_MS, undefined, { signal });
        continue;
      }
      if (status === 'done') return;
    }
    if (control.record.halt === 'stopped' && safe === control.released.splits.get(task)) break;
    await unlessAborted(control.polled.next(), signal);
  }
}
