import type { ErrorReport } from '../../base/describe.js';

const MAX_KINDS = 32;
const MAX_MESSAGE_CHARS = 1000;
const COMPARED_CHARS = 200;
/** Numbers, ids and quoted values, which differ between two errors that have the same cause. */
const VARIABLE_PARTS = /'[^']*'|"[^"]*"|[\w-]*\d[\w-]*/g;

/** What stands in for an error that may hold erased data. */
export const FORGOTTEN = { name: 'Error', message: '(no longer kept, since a key has been erased)' } as const;

/** How often one kind of error has occurred, and its latest occurrence. */
export interface CountedError {
  count: number;
  name: string;
  message: string;
  key: string | undefined;
}

/** Counts errors by kind, to find the commonest. Its size is bounded. */
export class ErrorCounts {
  /** How many errors were added, of any kind. */
  total = 0;
  private readonly kinds = new Map<string, CountedError>();

  get commonest(): CountedError | undefined {
    return [...this.kinds.values()].sort((a, b) => b.count - a.count)[0];
  }

  add(key: string | undefined, { name, message }: Pick<ErrorReport, 'name' | 'message'>): void {
    this.total++;
    const kind = `${name}:${message.slice(0, COMPARED_CHARS).replace(VARIABLE_PARTS, '')}`;
    this.count(kind, { count: 1, name, message: message.slice(0, MAX_MESSAGE_CHARS), key });
  }

  /** Adds counts that were taken after these. */
  merge(later: ErrorCounts): void {
    this.total += later.total;
    for (const [kind, error] of later.kinds) this.count(kind, error);
  }

  /** Drops these keys, and the text of their errors, which may quote their data. The counts stay. */
  forget(isErased: (key: string) => boolean): void {
    for (const [kind, { count, key }] of this.kinds)
      if (key !== undefined && isErased(key)) this.kinds.set(kind, { count, ...FORGOTTEN, key: undefined });
  }

  private count(kind: string, error: CountedError): void {
    const { kinds } = this;
    // The rarest kind is evicted, so a flood of one error is seen even after many different ones.
    if (!kinds.has(kind) && kinds.size === MAX_KINDS) {
      kinds.delete([...kinds].reduce((rarest, each) => (each[1].count < rarest[1].count ? each : rarest))[0]);
    }
    kinds.set(kind, { ...error, count: error.count + (kinds.get(kind)?.count ?? 0) });
  }
}
