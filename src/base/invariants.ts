/** Keyloom has broken one of its own rules. This is a bug in Keyloom, so it is never retried or blamed on a record. */
export class InvariantError extends Error {
  override readonly name = 'InvariantError';

  constructor(
    /** The name under which docs/invariants.md lists the rule. */
    readonly rule: string,
    detail: string,
  ) {
    super(`Keyloom broke its invariant "${rule}": ${detail}. This is a bug in Keyloom; please report it.`);
  }
}

/** Asserts a rule. `detail` is only called on failure, to say what was found and where. */
export function invariant(holds: unknown, rule: string, detail: () => string): asserts holds {
  if (!holds) throw new InvariantError(rule, detail());
}
