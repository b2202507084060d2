// What a worker's polls and the coordinator's surveys of the job record have in common.

/** The pause between two polls, or two surveys. */
export const POLL_MS = 100;
/** The pause while a checkpoint is under way, since each of its phases waits for a poll. */
export const BUSY_POLL_MS = 20;

/** Where the job stands. Every worker follows these fields of the job record, and the coordinator decides on them. */
export const STANDING_FIELDS = [
  'backlog',
  'output',
  'stage',
  'finishedBy',
  'slowest',
  'assignmentVersion',
  'checkpoint',
  'phase',
  'completed',
  'halt',
] as const;
