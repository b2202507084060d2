// Whether the job is full, and of what.
import { BACKPRESSURED } from '../progress.js';
import type { WaitingKeys } from '../status.js';
import type { MeasuredStatus } from './wording.js';

const FULL_SHARE = 0.8;

export const backpressureOf = ({ nodes }: MeasuredStatus): number =>
  Math.max(0, ...nodes.map(({ backpressure }) => backpressure));

/**
 * Which of the backlog and the undelivered output is at its limit, if either. One sample can be a burst, so it takes at
 * least two, or paused sources.
 */
export function exhaustedBudget(job: MeasuredStatus): 'backlogBytes' | 'outputBytes' | undefined {
  const { current, history, maxBacklogBytes } = job;
  const recent = [...history.slice(-2), current];
  const level = (budget: 'backlogBytes' | 'outputBytes'): number =>
    recent.reduce((sum, sample) => sum + sample[budget], 0);
  const budget = level('outputBytes') > level('backlogBytes') ? 'outputBytes' : 'backlogBytes';
  const stays = recent.length > 1 && recent.every((sample) => sample[budget] >= FULL_SHARE * maxBacklogBytes);
  return stays || (backpressureOf(job) >= BACKPRESSURED && current[budget] > 0) ? budget : undefined;
}

/** Whether the backlog is at its limit, and these keys account for half of it. */
export function fillsBacklog(job: MeasuredStatus, ...keys: (WaitingKeys | null | undefined)[]): boolean {
  const bytes = keys.reduce((sum, each) => sum + (each?.backlogBytes ?? 0), 0);
  return bytes > 0 && bytes >= job.current.backlogBytes / 2 && exhaustedBudget(job) === 'backlogBytes';
}
