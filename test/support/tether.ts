import { type ChildProcess, spawn } from 'node:child_process';
import type { Socket } from 'node:net';

// Exit hooks do not run when a test process is killed, but the pipe to a shell closes however the process ends.
function afterThisProcess(script: string, argument: string): () => void {
  const guard = spawn('/bin/sh', ['-c', `read -r _ || { ${script}; }`, 'sh', argument], {
    stdio: ['pipe', 'ignore', 'ignore'],
    detached: true,
  });
  guard.stdin.on('error', () => {});
  (guard.stdin as Socket).unref();
  guard.unref();
  return () => void guard.stdin.end('\n');
}

/** Makes sure that a child process does not outlive this one. */
export function tether<Child extends ChildProcess>(child: Child): Child {
  if (child.pid !== undefined) child.once('exit', afterThisProcess('kill -9 "$1"', String(child.pid)));
  return child;
}

/** Makes sure that a folder does not outlive this process. The returned function calls that off. */
export function tetherFolder(folder: string): () => void {
  // The second try is for whatever a dying server wrote during the first.
  return afterThisProcess('rm -rf "$1"; sleep 1; rm -rf "$1"', folder);
}
