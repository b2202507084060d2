import type { Archive } from '../../checkpoint/archive.js';
import { type InstanceNotes, writeNotes } from '../../checkpoint/savepoints/instance.js';
import type { SavepointRequest } from '../../checkpoint/savepoints/request.js';
import type { JobRecord } from '../../storage/redis/record.js';
import type { SessionScope } from '../scope/scope.js';
import type { DecisionWriter } from './decision-writer.js';

/** How far a stop with a savepoint has come, as the coordinator, the shards and the store know it. */
export class Halt {
  /** How far the job is to have stopped. */
  stage: JobRecord['halt'] = '';
  /** The coordinator sets this once event time has ended and all that it set off is done. */
  isDrained = false;

  constructor(
    private readonly scope: SessionScope,
    private readonly setup: { readonly archive: Archive; readonly director: DecisionWriter },
  ) {}

  /** Moves to a stage, and tells every shard. */
  set(stage: JobRecord['halt']): Promise<void> {
    this.stage = stage;
    return this.setup.director.direct({ everywhere: { halt: stage } });
  }

  /** Redis is told first, so that no coordinator calls off a stop that the store may know of. */
  async makeFinal(request: SavepointRequest, stoppedWith?: InstanceNotes['stoppedWith']): Promise<void> {
    request.isFinal = true;
    await this.setup.director.direct({ fields: { savepoint: JSON.stringify(request) } });
    await writeNotes(this.setup.archive, this.scope.instance, { ...this.scope.notes, stop: request, stoppedWith });
  }
}
