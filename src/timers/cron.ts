/** Throws an error that says why, if the pattern or the zone is not valid. */
export function nextFiring(_pattern: string, _zone: string, _after: number): number | undefined {
  throw new Error('PLACEHOLDER');
}
