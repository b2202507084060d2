import { decode, encode } from '../base/encoding/codec.js';
import type { JobPlan } from './plan.js';

/** The bound on all of a job's initial values, as stored. Clients read the whole definition often. */
export const MAX_INITIAL_BYTES: number = 32 * 1024;

/**
 * The initial values of a job's `value()` state, for clients that read state without the job's code. It is stored in
 * the definition, but is no part of the code's fingerprint, so changing an initial value is not an upgrade.
 */
export interface InitialValues {
  /** Redis's time when the worker that stored them started. Those of a worker that started later replace them. */
  since: number;
  /**
   * By operator id and state name: the encoded value in base64, or null if there was no room for it. A state that is
   * absent starts as `undefined`.
   */
  values: Record<string, Record<string, string | null>>;
}

/** Collects a plan's initial values. If they pass `MAX_INITIAL_BYTES`, the largest are left out. */
export function initialValuesOf(plan: JobPlan): InitialValues {
  const operators = [...plan.operators.values()].flatMap(({ operator }) => [operator, operator.broadcast ?? []].flat());
  const all = operators.flatMap(({ id, state }) =>
    Object.entries(state)
      .filter(([, { initial }]) => initial !== undefined)
      .map(([name, { initial }]) => ({ id, name, text: encode(initial).toString('base64') })),
  );
  const values = new Map<string, [string, string | null][]>();
  let bytes = 0;
  for (const { id, name, text } of all.sort((a, b) => a.text.length - b.text.length)) {
    bytes += text.length;
    values.set(id, [...(values.get(id) ?? []), [name, bytes <= MAX_INITIAL_BYTES ? text : null]]);
  }
  return { since: 0, values: Object.fromEntries(Array.from(values, ([id, named]) => [id, Object.fromEntries(named)])) };
}

/** Decodes one of `InitialValues.values`. */
export function decodeInitialValue(text: string): unknown {
  return decode(Buffer.from(text, 'base64'));
}

/** Whether both have the same values, whenever they were stored. */
export function haveSameValues(a: InitialValues | undefined, b: InitialValues | undefined): boolean {
  return JSON.stringify(a?.values) === JSON.stringify(b?.values);
}
