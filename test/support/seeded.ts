/** fast-check's settings: the same cases on every run, unless `SEED` asks for others. A failure prints its seed. */
export function seeded(numRuns: number): { numRuns: number; seed: number } {
  return { numRuns, seed: Number(process.env.SEED ?? 1) };
}
