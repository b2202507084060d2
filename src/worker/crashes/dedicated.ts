let isDedicated = false;

/**
 * Says that this process does nothing but run a job, so that whatever blocks it for good ends it. In a process that has
 * other duties, only a block during handlers, steps or a sink's write does.
 */
export function dedicateProcess(): void {
  isDedicated = true;
}

export function isProcessDedicated(): boolean {
  return isDedicated;
}
