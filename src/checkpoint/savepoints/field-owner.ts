import { keyGroupOf } from '../../dispatcher/key-group.js';
import { RECEIPTS } from '../../engine/runtime.js';
import { parseCellField } from '../../state/tables.js';

/** The operator and key of a cell's head, page or index entry. `page` is undefined for all but pages. */
export function cellOf(field: string): { operator: string; key: string; page: number | undefined } {
  const { operator, key } = parseCellField(field);
  const mark = operator.indexOf('#');
  if (mark < 0) return { operator, key, page: undefined };
  return { operator: operator.slice(0, mark), key, page: Number(operator.slice(mark + 1)) };
}

/**
 * The key group of a cell. A receipt (the stored outcome of an idempotent request) belongs to the group of the key that
 * was called, which is the KEY in the receipt's own key `KEY LENGTH:OPERATOR:KEY:IDEMPOTENCY KEY`.
 */
export function groupOfCell(operator: string, key: string, keyGroups: number): number {
  if (operator !== RECEIPTS) return keyGroupOf(key, keyGroups);
  const lengthEnd = key.indexOf(':');
  const start = key.indexOf(':', lengthEnd + 1) + 1;
  return keyGroupOf(key.slice(start, start + Number(key.slice(0, lengthEnd))), keyGroups);
}
