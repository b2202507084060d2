import { matcherOf, parseFilter } from '../scan/state-filter.js';
import type { State } from './subscription.js';

/**
 * The condition of a caller who has no code to give: a filter of a scan, in which `=` may have alternatives, as in
 * `status=paid|failed`. Errors have the code `invalid-filter`. The condition throws one too, if it names unknown state.
 */
export function parseUntil(text: string, operator: string): (state: State) => boolean {
  const filter = parseFilter(text);
  const operands = filter.comparison === '=' ? filter.operand.split('|') : [filter.operand];
  return (state) => {
    const names = Object.getOwnPropertyNames(state);
    return operands.some((operand) => matcherOf({ ...filter, operand }, { id: operator, state: {} }, names)(state));
  };
}
