import { checkActor } from '../actors/actor.js';
import type { Actor } from '../actors/context.js';
import type { StateOwner } from '../actors/read-state.js';
import { TerminalError } from '../base/errors.js';
import type { JobView } from './job-view.js';

/**
 * The state declarations by which to read the keys of an actor, an `actorRef` or the step with this id. Throws if the
 * job has none such. `caller` names the API call, for the error. The view of the job must be fresh.
 */
export function stateOwnerOf(job: JobView, subject: Actor | string, caller: string): StateOwner {
  const operator = checkActor(subject as Actor, caller);
  const { actors } = job.definition;
  if (actors.includes(operator.id)) return operator;
  const known = actors.length > 0 ? `its actors are ${actors.join(', ')}` : 'it has none';
  throw new TerminalError(`The job '${job.name}' has no actor '${operator.id}'; ${known}.`, { code: 'unknown-actor' });
}
