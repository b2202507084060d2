import { setImmediate as nextEventLoopIteration } from 'node:timers/promises';
import { messageOf, show } from '../../base/describe.js';
import type { Logger } from '../../base/log/log.js';
import type { Cluster } from './client/cluster.js';
import { commitOffsets, type GroupOffset } from './client/offsets.js';
import { Code, hasErrorCode } from './kafkajs/errors.js';
import { splitOf } from './position.js';

/**
 * Commits the job's offsets to a consumer group, so that monitoring tools show its lag. The job does not depend on
 * these commits, so a failure is only a warning.
 */
export class GroupCommitter {
  private readonly waiting = new Map<string, GroupOffset>();
  private next: Promise<void> | undefined;
  private last: Promise<void> = Promise.resolve();
  private failing = false;

  constructor(
    private readonly cluster: Cluster,
    private readonly group: string,
    private readonly log: Logger,
  ) {}

  /** Queues an offset. The partitions of one checkpoint share a request, and requests are sent one at a time. */
  add(offset: GroupOffset): Promise<void> {
    this.waiting.set(splitOf(offset), offset);
    this.next ??= this.last.then(() => nextEventLoopIteration()).then(() => this.send());
    this.last = this.next;
    return this.next;
  }

  private async send(): Promise<void> {
    const offsets = [...this.waiting.values()];
    this.waiting.clear();
    this.next = undefined;
    try {
      await commitOffsets(this.cluster, this.group, offsets);
      this.failing = false;
    } catch (error) {
      const reason = hasErrorCode(error, Code.unknownMember) ? 'Other consumers are active in it.' : messageOf(error);
      if (!this.failing && !this.cluster.closed) {
        this.log.warn(
          `The Kafka group ${show(this.group)} does not get this job's offsets, so its lag is off. ${reason}`,
        );
      }
      this.failing = true;
    }
  }
}
