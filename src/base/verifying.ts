/**
 * Whether to check Keyloom's invariants after every turn and every read of the job record. The tests and the fault suite
 * ask for it. It is slow, so jobs do not by default.
 */
export function isVerifying(): boolean {
  return process.env.KEYLOOM_VERIFY === '1';
}
