/** What a sink stores with its data, to say how far the output log has been written. */
export interface SinkPosition {
  instance: string;
  generation: string;
  entry: number;
  /** Whether a checkpoint had released the entry. Only then does its number mean the same in later generations. */
  released: boolean;
}

export function formatSinkPosition({ instance, generation, entry, released }: SinkPosition): string {
  return `${instance}-${generation}-${released ? 'r' : 'c'}-${entry}`;
}

/** The last entry that a stored position proves to be written, or 0 if it proves nothing here. */
export function provenEntry(stored: string | undefined, job: { instance: string; generation: string }): number {
  const [instance, generation, kind, entry] = stored?.split('-') ?? [];
  return instance === job.instance && (kind === 'r' || generation === job.generation) ? Number(entry) : 0;
}
