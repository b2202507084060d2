import { spawnSync } from 'node:child_process';
import { existsSync, readFileSync } from 'node:fs';

/** A process's state and its parent's id, or nothing if it is gone. A plain Debian has no `ps`, and macOS no /proc. */
function statusOf(pid: number): string[] {
  if (!existsSync('/proc/self/stat')) {
    const { stdout, error } = spawnSync('ps', ['-o', 'stat=,ppid=', '-p', String(pid)], { encoding: 'utf8' });
    if (error) throw error;
    return stdout.match(/\S+/g) ?? [];
  }
  try {
    const stat = readFileSync(`/proc/${pid}/stat`, 'utf8');
    return stat.slice(stat.lastIndexOf(')') + 2).split(' ', 2);
  } catch (error) {
    if (['ENOENT', 'ESRCH'].includes(Object(error).code)) return [];
    throw error;
  }
}

/** False also for a process that has ended and that nobody has reaped, as happens in containers. */
export function isRunning(pid: number): boolean {
  return /^[^ZX]/.test(statusOf(pid)[0] ?? '');
}

export function parentOf(pid: number): number {
  const [, parent] = statusOf(pid);
  if (parent === undefined) throw new Error(`Process ${pid} is gone.`);
  return Number(parent);
}
