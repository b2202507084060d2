import { type ChildProcess, spawn } from 'node:child_process';
import type { Socket } from 'node:net';

const pids = new Set<string>();
const folders = new Set<string>();
let guard: Socket | undefined;

/**
 * Exit hooks do not run when a test process is killed, but the pipe to a shell closes however the process ends.
 * The shell then runs the last line that it was sent. One serves the whole process, since forking a large one is slow.
 */
function startGuard(): Socket {
  const shell = spawn('/bin/sh', ['-c', 'eval "$(tail -n 1)"'], {
    stdio: ['pipe', 'ignore', 'ignore'],
    detached: true,
  });
  shell.unref();
  return (shell.stdin as Socket).on('error', () => {}).unref();
}

function instructGuard(): void {
  // Quotes also make a line that was cut short a syntax error, and not an order about another process or folder.
  const quoted = (words: Set<string>): string => [...words].map((it) => `'${it.replaceAll("'", `'\\''`)}'`).join(' ');
  const kill = pids.size > 0 ? `kill -9 ${quoted(pids)}` : ':';
  // The second try is for whatever a dying server wrote during the first.
  const remove = folders.size > 0 ? `set -- ${quoted(folders)}; rm -rf "$@"; sleep 1; rm -rf "$@"` : ':';
  guard ??= startGuard();
  guard.write(`${kill}; ${remove}\n`);
}

function watch(set: Set<string>, item: string): () => void {
  set.add(item);
  instructGuard();
  return () => void (set.delete(item) && instructGuard());
}

/** Makes sure that a child process does not outlive this one. */
export function tether<Child extends ChildProcess>(child: Child): Child {
  if (child.pid !== undefined) child.once('exit', watch(pids, String(child.pid)));
  return child;
}

/** Makes sure that a folder does not outlive this process. The returned function calls that off. */
export function tetherFolder(folder: string): () => void {
  return watch(folders, folder);
}
