let isDedicated = false;

/**
 * Declares that this process does nothing but run a job, so the watchdog may kill it for any block of the main thread
 * that lasts too long. Otherwise it is killed only for a block during a handler, a step or a sink's write.
 */
export function dedicateProcess(): void {
  isDedicated = true;
}

export function isProcessDedicated(): boolean {
  return isDedicated;
}
