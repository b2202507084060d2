import { checkId } from '../base/settings.js';
import type { Actor } from './context.js';

/**
 * Names an actor for a caller that imports only its type: `actorRef<typeof payment>('payment')`. The caller then loads
 * none of the actor's code or dependencies. State that is read through it is the same as with the code, except that
 * `aggregating` state, and a value that has yet to be migrated, throw an error with the code `needs-code`.
 */
export function actorRef<A extends Actor>(name: string): A {
  return { kind: 'actor', name: checkId(name, 'The name of an actor'), isRef: true } as Actor as A;
}

/** Whether the value was made by `actorRef`. */
export function isActorRef(value: unknown): boolean {
  return (value as { isRef?: unknown } | undefined)?.isRef === true;
}
