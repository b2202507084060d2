import type { Archive } from '../../checkpoint/archive.js';
import { type InstanceNotes, writeNotes } from '../../checkpoint/savepoints/instance.js';
import type { SavepointRequest } from '../../checkpoint/savepoints/request.js';
import type { JobRecord } from '../../storage/redis/record.js';
import type { SessionScope } from '../scope/scope.js';
import type { DecisionWriter } from './decision-writer.js';

/** Tracks how far a stop with a savepoint has come, and records that in the shards and in the checkpoint store. */
export class Halt {
  /** The state of the STOP machine (see storage/redis/record-machines.ts). It is set here first, and then in Redis. */
  stage: JobRecord['halt'] = '';
  /** Set by the coordinator during a drain, once event time has ended and all resulting work is processed. */
  isDrained = false;

  constructor(
    private readonly scope: SessionScope,
    private readonly setup: { readonly archive: Archive; readonly writer: DecisionWriter },
  ) {}

  /** Moves to a stage, and tells every shard. */
  set(stage: JobRecord['halt']): Promise<void> {
    this.stage = stage;
    return this.setup.writer.write({ everywhere: { halt: stage } });
  }

  /**
   * Marks the stop as one that can no longer be called off. Redis is written before the store, so that no coordinator
   * calls off a stop that the store may already record.
   */
  async makeFinal(request: SavepointRequest, stoppedWith?: InstanceNotes['stoppedWith']): Promise<void> {
    request.isFinal = true;
    await this.setup.writer.write({ fields: { savepoint: JSON.stringify(request) } });
    await writeNotes(this.setup.archive, this.scope.instance, { ...this.scope.notes, stop: request, stoppedWith });
  }
}
