import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdirSync, readdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { onTestFailed, onTestFinished } from 'vitest';
import { build } from '../../scripts/setup.js';
import { scratch } from '../support/scratch.js';
import { tether } from '../support/tether.js';
import { until } from '../support/until.js';

export const ROOT = fileURLToPath(new URL('../..', import.meta.url));

/** These tests run what users run: the built package. After the set-up of `npm test` this has nothing to do. */
export function buildPackage(): void {
  build();
}

export interface Outcome {
  code: number | null;
  stdout: string;
  stderr: string;
}

export type Running = ReturnType<typeof launch>;

/** Starts a program in a process group of its own, as a terminal would, free of this machine's settings. */
export function launch(command: string, args: string[], cwd: string, variables: Record<string, string> = {}) {
  const inherited = Object.entries(process.env).filter(([name]) => !/^(KEYLOOM_|INIT_CWD)/.test(name));
  const env = { ...Object.fromEntries(inherited), KEYLOOM_LOG_FORMAT: 'text', ...variables };
  const child = tether(spawn(command, args, { cwd, env, detached: true, stdio: ['ignore', 'pipe', 'pipe'] }));
  const output = { stdout: '', stderr: '' };
  for (const name of ['stdout', 'stderr'] as const) {
    child[name].setEncoding('utf8').on('data', (text) => {
      output[name] += text;
    });
  }
  let open = true;
  const ended: Promise<Outcome> = once(child, 'close').then(([code]) => {
    open = false;
    return { code, ...output };
  });
  onTestFailed(() => console.error(`${[command, ...args].join(' ')} wrote:\n${output.stderr}`));
  onTestFinished(async () => {
    if (open) process.kill(-child.pid!, 'SIGKILL');
    await ended;
  });
  return {
    child,
    output,
    ended,
    ctrlC: () => process.kill(-child.pid!, 'SIGINT'),
    /** The ids of the first `count` worker processes that report for work. */
    async workerPids(count: number): Promise<number[]> {
      const pids = () => [...output.stderr.matchAll(/runs as process (\d+)/g)].map((match) => Number(match[1]));
      await until(() => pids().length >= count, `${count} workers`).catch((error) => {
        throw new Error(`${error.message}\n${output.stderr}`);
      });
      return pids().slice(0, count);
    },
  };
}

/** A user's project with Keyloom installed, unless `installed` is false. */
export function project(files: Record<string, string>, { installed = true } = {}) {
  const dir = scratch();
  for (const [name, content] of Object.entries(files)) {
    mkdirSync(dirname(join(dir, name)), { recursive: true });
    writeFileSync(join(dir, name), content);
  }
  let bin = join(ROOT, 'dist', 'cli', 'main.js');
  if (installed) {
    mkdirSync(join(dir, 'node_modules', '.bin'), { recursive: true });
    symlinkSync(ROOT, join(dir, 'node_modules', 'keyloom'));
    symlinkSync(bin, join(dir, 'node_modules', '.bin', 'keyloom'));
    bin = join(dir, 'node_modules', '.bin', 'keyloom');
  }
  const start = (args: string[], env?: Record<string, string>): Running => launch(bin, args, dir, env);
  return {
    dir,
    start,
    run: (args: string[], env?: Record<string, string>): Promise<Outcome> => start(args, env).ended,
    /** The records that a file sink has made visible in `out`. */
    records: (): unknown[] =>
      readdirSync(join(dir, 'out'))
        .filter((name) => name.endsWith('.jsonl'))
        .flatMap((name) =>
          readFileSync(join(dir, 'out', name), 'utf8')
            .split('\n')
            .slice(0, -1),
        )
        .map((line) => JSON.parse(line)),
  };
}
