import { renameSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { check, type Results, type Violation } from './checker.js';
import type { Gate } from './job.js';
import { Output } from './output.js';
import { type Booking, type Request, SPLITS, type Transfer, transferAt, type WindowRow } from './workload.js';

/** Each split gives this many records at a time, this often. */
const RECORDS_PER_STEP = 2;
const STEP_MS = 200;

/** The job has given wrong results or an unusable checkpoint, as opposed to a run that merely stalls or crashes. */
export class Violated extends Error {}

/** Lets the input flow, and keeps all that the checker needs. */
export class Books {
  readonly requests: Request[] = [];
  readonly losses: Results['losses'] = [];
  hasNewServer = false;
  readonly statements: Output<Booking>;
  private readonly windows: Output<WindowRow>;
  private readonly early: Output<WindowRow>;
  private readonly transfers: Transfer[] = [];
  private records = 0;
  private flowing: NodeJS.Timeout | undefined;

  constructor(
    private readonly seed: string,
    private readonly folder: string,
  ) {
    this.statements = new Output(join(folder, 'statements'));
    this.windows = new Output(join(folder, 'windows'));
    this.early = new Output(join(folder, 'early'));
    this.writeGate(false);
  }

  beginInput(): void {
    this.flowing = setInterval(() => {
      this.records += RECORDS_PER_STEP;
      this.writeGate(false);
    }, STEP_MS);
  }

  endInput(): void {
    clearInterval(this.flowing);
    this.writeGate(true);
  }

  countFiles(): number {
    return this.statements.countFiles() + this.windows.countFiles() + this.early.countFiles();
  }

  /** Throws unless all that is amiss is output which may yet come, and returns whether there is any. */
  isOutputDue(): boolean {
    const violations = check(this.results());
    refuse(violations.filter(({ kind }) => kind !== 'lost'));
    return violations.length > 0;
  }

  /** Throws unless the results are exact. */
  close(state: NonNullable<Results['state']>): void {
    refuse(check({ ...this.results(), state }));
  }

  private results(): Results {
    const { transfers, requests, losses, hasNewServer } = this;
    for (let number = transfers.length / SPLITS.length; number < this.records; number++)
      for (const split of SPLITS) transfers.push(transferAt(this.seed, split, number));
    const output = { statements: this.statements.read(), windows: this.windows.read(), early: this.early.read() };
    return { transfers, requests, losses, hasNewServer, ...output };
  }

  private writeGate(isFinal: boolean): void {
    const gate: Gate = { records: this.records, isFinal };
    writeFileSync(join(this.folder, 'gate.new'), JSON.stringify(gate));
    renameSync(join(this.folder, 'gate.new'), join(this.folder, 'gate'));
  }
}

function refuse(violations: Violation[]): void {
  if (violations.length === 0) return;
  const shown = violations.slice(0, 5).map(({ kind, detail }) => `\n  ${kind}: ${detail}`);
  throw new Violated(`the checker found ${violations.length} violations:${shown.join('')}`);
}
