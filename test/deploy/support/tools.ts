import { execFile } from 'node:child_process';
import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { ROOT } from '../../cli/keyloom.js';

export const DEPLOY = join(ROOT, 'deploy');

export const deployFile = (path: string): string => readFileSync(join(DEPLOY, path), 'utf8');

/** The path of a program that `install-tools.sh` has fetched. */
export function tool(name: string): string {
  const path = join(ROOT, '.cache', 'deploy-tools', name);
  if (!existsSync(path)) throw new Error(`${name} is missing: run test/deploy/install-tools.sh.`);
  return path;
}

/** The standard output of a command. It rejects with all output if the command fails. */
export function outputOf(command: string, args: string[], cwd = ROOT): Promise<string> {
  return new Promise((resolve, reject) => {
    execFile(command, args, { cwd }, (error, stdout, stderr) =>
      error ? reject(new Error(stdout + stderr || error.message)) : resolve(stdout),
    );
  });
}
