import { SetupError } from '../errors.js';
import type { Plan } from './plan.js';

/** What is stored about a job's shape: enough for a client to address it, and to refuse code that does not fit. */
export interface Definition {
  keyGroups: number;
  maxBacklogBytes: number;
  checkpoints: boolean;
  actors: string[];
  /** The names of each actor's handlers. */
  handlers: Record<string, string[]>;
  /** The kind of each piece of state, by operator. */
  operators: Record<string, Record<string, string>>;
  /** `storedAs`, for the operators that have it. */
  meanings: Record<string, string>;
  sources: string[];
  sinks: string[];
}

export function definitionOf(plan: Plan): Definition {
  const operators = [...plan.operators.values()].flatMap(({ operator }) => [operator, operator.broadcast ?? []].flat());
  return {
    keyGroups: plan.keyGroups,
    maxBacklogBytes: plan.maxBacklogBytes,
    checkpoints: plan.checkpoint !== undefined,
    actors: operators.filter(({ handlers }) => handlers).map(({ id }) => id),
    handlers: Object.fromEntries(operators.flatMap(({ id, handlers }) => (handlers ? [[id, [...handlers]]] : []))),
    operators: Object.fromEntries(
      operators.map(({ id, state }) => [
        id,
        Object.fromEntries(Object.entries(state).map(([name, { kind }]) => [name, kind])),
      ]),
    ),
    meanings: Object.fromEntries(operators.flatMap(({ id, storedAs }) => (storedAs ? [[id, storedAs]] : []))),
    sources: [...plan.sources.keys()],
    sinks: [...plan.sinks.keys()],
  };
}

/**
 * Throws unless the code can take over what is stored, and returns the definition to store in its place. State that
 * the code no longer declares is kept, and so is its kind.
 */
export function reconcile(job: string, stored: Definition, code: Definition): Definition {
  const refuse = (reason: string): never => {
    throw new SetupError(`The job '${job}' was stored ${reason}; undo that change, or discard its state with --fresh.`);
  };
  if (stored.keyGroups !== code.keyGroups) refuse(`with ${stored.keyGroups} key groups but now has ${code.keyGroups}`);
  for (const id of stored.sinks) if (!code.sinks.includes(id)) refuse(`with the sink '${id}', which it no longer has`);
  const operators = { ...code.operators };
  for (const [id, kinds] of Object.entries(stored.operators)) {
    if (!Object.hasOwn(operators, id)) refuse(`with the actor or step '${id}', which it no longer has`);
    if (stored.meanings[id] !== code.meanings[id]) {
      const meaning = ({ meanings }: Definition): string => meanings[id] ?? 'another kind of step';
      refuse(`with '${id}' as ${meaning(stored)}, which is now ${meaning(code)}`);
    }
    for (const [name, kind] of Object.entries(operators[id]!)) {
      if (Object.hasOwn(kinds, name) && kinds[name] !== kind) {
        refuse(`with the state '${name}' of '${id}' as a ${kinds[name]}, which is now a ${kind}`);
      }
    }
    operators[id] = { ...kinds, ...operators[id] };
  }
  return { ...code, operators };
}
