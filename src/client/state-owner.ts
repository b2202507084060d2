import { idOf, operatorOf } from '../actors/actor.js';
import type { Actor } from '../actors/context.js';
import type { StateOwner } from '../actors/read-state.js';
import { show } from '../base/describe.js';
import { TerminalError } from '../base/errors.js';
import type { StateField } from '../state/fields.js';
import { UNVERSIONED } from '../state/versions.js';
import { type Definition, entryOf, stepOf, versionsOf } from '../streams/definition.js';
import { decodeInitialValue, MAX_INITIAL_BYTES } from '../streams/initial-values.js';
import type { JobView } from './job-view.js';

/** Hands out the accumulator, which for `reducing` state is the result. */
const AS_STORED: StateField['aggregator'] = { create: () => undefined, add: (held) => held, result: (held) => held };

/** The owners that were made from each definition, by id. */
const OWNERS = new WeakMap<Definition, Map<string, StateOwner>>();

/**
 * The state declarations by which to read the keys of an actor, an `actorRef` or the step with this id. Throws if the
 * job has none such. `caller` names the API call, for the error. The view of the job must be fresh. The result is the
 * same object until the job's definition changes.
 */
export function stateOwnerOf(
  { name, definition }: Pick<JobView, 'name' | 'definition'>,
  subject: Actor | string,
  caller: string,
): StateOwner {
  const id = idOf(subject, caller);
  const isActor = typeof subject !== 'string';
  if (!(isActor ? definition.actors.includes(id) : entryOf(definition.operators, id))) {
    const kind = isActor ? 'actor' : 'operator';
    const ids = isActor ? definition.actors : Object.keys(definition.operators).filter((each) => stepOf(each) === each);
    const known = ids.length > 0 ? `its ${kind}s are ${ids.join(', ')}` : 'it has none';
    throw new TerminalError(`The job '${name}' has no ${kind} ${show(id)}; ${known}.`, { code: `unknown-${kind}` });
  }
  const withCode = isActor && operatorOf(subject);
  if (withCode) return withCode;
  const owners = OWNERS.get(definition) ?? new Map<string, StateOwner>();
  OWNERS.set(definition, owners);
  if (!owners.has(id)) owners.set(id, ownerIn(definition, id));
  return owners.get(id)!;
}

/** Rebuilds an operator's state declarations from the stored definition, as far as they are data. */
function ownerIn(definition: Definition, id: string): StateOwner {
  const ttls = entryOf(definition.outlines, id)?.ttls ?? {};
  const initials = definition.initials && (entryOf(definition.initials.values, id) ?? {});
  const unknownInitials = new Map<string, string>();
  const state = Object.entries(definition.operators[id]!).map(([name, kind]): [string, StateField] => {
    const [, version] = versionsOf(definition, id, name);
    const initial = initials && entryOf(initials, name);
    if (initial === null) {
      unknownInitials.set(name, `the job's initial values take more than ${MAX_INITIAL_BYTES / 1024} KiB`);
    } else if (!initials && kind === 'value') {
      unknownInitials.set(name, "the job's workers are of a release that does not store initial values");
    }
    const field: StateField = {
      kind: kind as StateField['kind'],
      ttlMs: entryOf(ttls, name),
      refreshOnRead: false,
      versioning: { ...UNVERSIONED, version },
      initial: initial ? decodeInitialValue(initial) : undefined,
      aggregator: AS_STORED,
    };
    return [name, field];
  });
  return { id, state: Object.fromEntries(state), withoutCode: { unknownInitials } };
}
