import { spawnSync } from 'node:child_process';

/** False also for a process that has ended and that nobody has reaped, as happens in containers. */
export function isRunning(pid: number): boolean {
  const { stdout, error } = spawnSync('ps', ['-o', 'stat=', '-p', String(pid)], { encoding: 'utf8' });
  if (error) throw error;
  return /^[^Z]/.test(stdout.trim());
}
