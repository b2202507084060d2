import { execFileSync } from 'node:child_process';
import { readFile } from 'node:fs/promises';
import { availableParallelism, cpus, totalmem } from 'node:os';
import type { Figures } from './trial.js';

/** What one command measured. It is saved as JSON. */
export interface Results {
  startedAt: string;
  commit: string;
  machine: string;
  /** The share of the full input that was used. */
  size: number;
  /** By row and contender, the figures of each round. */
  rows: Record<string, Record<string, Figures[]>>;
}

export function newResults(size: number): Results {
  const memory = `${Math.round(totalmem() / 2 ** 30)} GiB`;
  const machine = `${availableParallelism()} × ${cpus()[0]?.model}, ${memory}, Node ${process.versions.node}`;
  return { startedAt: new Date().toISOString(), commit: commit(), machine, size, rows: {} };
}

function commit(): string {
  try {
    const options = { cwd: import.meta.dirname, encoding: 'utf8', stdio: 'pipe' } as const;
    return execFileSync('git', ['describe', '--always', '--dirty'], options).trim();
  } catch {
    return 'unknown';
  }
}

export async function readResults(path: string): Promise<Results> {
  try {
    const results: Results = JSON.parse(await readFile(path, 'utf8'));
    if (typeof results.rows !== 'object' || typeof results.size !== 'number') throw new Error('It has no rows.');
    return results;
  } catch (error) {
    throw new Error(`${path} cannot be read as saved results: ${(error as Error).message}`);
  }
}
