/** What the job record's `lastRestore` holds, as JSON: the last time that Redis had lost data and was filled again. */
export interface LastRestore {
  /** The job's instance after the restore. The entry is ignored once the job has another instance. */
  instance: string;
  at: number;
  /** Null, like `checkpointAt`, if there was no checkpoint and the job started from the beginning. */
  checkpoint: number | null;
  checkpointAt: number | null;
}

/** The time of the restore is taken from `generation`, whose number is the time at which it began, by Redis's clock. */
export function encodeLastRestore(
  instance: string,
  generation: string,
  manifest: { id: number; createdAt: string } | undefined,
): string {
  return JSON.stringify({
    instance,
    at: Number(generation),
    checkpoint: manifest?.id ?? null,
    checkpointAt: manifest ? Date.parse(manifest.createdAt) : null,
  } satisfies LastRestore);
}

export function decodeLastRestore(stored: string, instance: string): LastRestore | undefined {
  const restore: LastRestore | undefined = stored ? JSON.parse(stored) : undefined;
  return restore?.instance === instance ? restore : undefined;
}
