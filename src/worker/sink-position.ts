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

export function parseSinkPosition(stored: string | undefined): SinkPosition | undefined {
  const parts = /^(\w+)-(\d+)-([rc])-(\d+)$/.exec(stored ?? '');
  return parts
    ? { instance: parts[1]!, generation: parts[2]!, released: parts[3] === 'r', entry: Number(parts[4]) }
    : undefined;
}
