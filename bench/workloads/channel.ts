import { join } from 'node:path';
import type { Trial } from '../harness/trial.js';
import { committedLines } from './inputs.js';
import type { Workload } from './workload.js';

/** Where a job reads and writes: files and a folder, or a topic to read to its end and one to write to. */
export type Io = { files: string[]; output: string } | { brokers: string; input: string; output: string };

/** Readies the input of one pass, and says how to get its committed output. */
export type Channel = (
  trial: Trial,
  pass: string,
  workload: Workload,
  events: number,
  parts: number,
) => Promise<{ io: Io; results(): Promise<string[]> }>;

export const throughFiles: Channel = async (trial, pass, workload, events, parts) => {
  const output = join(trial.folder, `${pass}-output`);
  const files = await trial.suite.inputs.files(workload, events, parts);
  return { io: { files, output }, results: () => committedLines(output) };
};
