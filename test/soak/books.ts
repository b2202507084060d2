import { renameSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { checkInventory } from './cache/checker.js';
import { type Change, changeAt, type InventoryLine, type InventoryState } from './cache/workload.js';
import { check, type Results, type Violation } from './checker.js';
import type { Coverage } from './coverage.js';
import type { Gate } from './job.js';
import { Output } from './output.js';
import {
  checkServices,
  countServices,
  type Dealings,
  type ServiceResults,
  type ServiceState,
} from './services/checker.js';
import { type ServiceLine, type Task, taskAt, taskId, WAVE_SIZE } from './services/workload.js';
import {
  type Booking,
  type Request,
  SPLITS,
  type Transfer,
  transferAt,
  type WindowRow,
  type WorkloadName,
} from './workload.js';

/** Each split gives this many records at a time, this often. */
const RECORDS_PER_RELEASE = 2;
const RELEASE_EVERY_MS = 200;
/** Changes come in bursts, since only a long mailbox makes a turn defer writes. */
const CHANGES_PER_BURST = 240;
const BURST_EVERY_MS = 800;
/** No burst comes while so many changes have given no output yet, so a slow machine gets less input and no backlog. */
const MAX_OPEN_CHANGES = 2 * CHANGES_PER_BURST;
const WAVE_EVERY_MS = 1500;
/** Likewise for waves of tasks, of which the rate limits would be slow to work off a backlog. */
const MAX_OPEN_TASKS = WAVE_SIZE / 2;

/** The job has given wrong results or an unusable checkpoint, as opposed to a run that merely stalls or crashes. */
export class Violated extends Error {}

/** Lets the input flow, and keeps all that the checker needs. */
export class Books {
  readonly requests: Request[] = [];
  readonly losses: Results['losses'] = [];
  readonly dealings: Dealings = { sent: [], pauses: [], guests: [], watched: new Map() };
  hasNewServer = false;
  readonly statements: Output<Booking>;
  private readonly windows: Output<WindowRow>;
  private readonly early: Output<WindowRow>;
  private readonly transfers: Transfer[] = [];
  private readonly inventory: Output<InventoryLine>;
  private readonly changes: Change[] = [];
  private readonly services: Output<ServiceLine>;
  private readonly tasks: Task[] = [];
  private records = 0;
  private readonly flowing: NodeJS.Timeout[] = [];

  constructor(
    private readonly workload: WorkloadName,
    private readonly seed: string,
    private readonly folder: string,
  ) {
    this.statements = new Output(join(folder, 'statements'));
    this.windows = new Output(join(folder, 'windows'));
    this.early = new Output(join(folder, 'early'));
    this.inventory = new Output(join(folder, 'inventory'));
    this.services = new Output(join(folder, 'services'));
    this.writeGate(false);
  }

  beginInput(): void {
    const isCache = this.workload === 'cache';
    // The cache workload leaves most of the processor to the inventory.
    this.flowing.push(setInterval(() => this.releaseTransfers(), isCache ? BURST_EVERY_MS : RELEASE_EVERY_MS));
    if (isCache) this.flowing.push(setInterval(() => this.releaseChanges(), BURST_EVERY_MS));
    else {
      this.releaseTasks();
      this.flowing.push(setInterval(() => this.releaseTasks(), WAVE_EVERY_MS));
    }
  }

  endInput(): void {
    for (const timer of this.flowing) clearInterval(timer);
    this.writeGate(true);
  }

  countFiles(): number {
    return [this.statements, this.windows, this.early, this.inventory, this.services].reduce(
      (sum, sink) => sum + sink.countFiles(),
      0,
    );
  }

  /** The keys of the inventory that the input so far has changed. */
  inventoryKeys(): Set<string> {
    return new Set(this.changes.map(({ key }) => key));
  }

  countInventoryLines(): number {
    return this.inventory.read().length;
  }

  countServices(): Coverage {
    return countServices(this.serviceResults());
  }

  /** Throws unless all that is amiss is output which may yet come, and returns whether there is any. */
  isOutputDue(): boolean {
    const violations = [...check(this.results()), ...this.checkInventory(), ...checkServices(this.serviceResults())];
    refuse(violations.filter(({ kind }) => kind !== 'lost'));
    return violations.length > 0;
  }

  /** Throws unless the results are exact. */
  close(state: NonNullable<Results['state']>, inventory: Map<string, InventoryState>, services?: ServiceState): void {
    refuse([
      ...check({ ...this.results(), state }),
      ...this.checkInventory(inventory),
      ...checkServices(this.serviceResults(services)),
    ]);
  }

  private checkInventory(state?: Map<string, InventoryState>): Violation[] {
    return checkInventory({ changes: this.changes, lines: this.inventory.read(), state });
  }

  private serviceResults(state?: ServiceState): ServiceResults {
    const offset = Date.now() - performance.now();
    const losses = this.losses.map(({ from, to }) => ({ from: from + offset, to: to + offset }));
    return { ...this.dealings, tasks: this.tasks, lines: this.services.read(), losses, state };
  }

  private releaseTransfers(): void {
    this.records += RECORDS_PER_RELEASE;
    this.writeGate(false);
  }

  private releaseChanges(): void {
    const { changes } = this;
    const delivered = this.inventory.read().filter((line) => 'number' in line).length;
    if (changes.length - delivered >= MAX_OPEN_CHANGES) return;
    for (let left = CHANGES_PER_BURST; left > 0; left--) changes.push(changeAt(this.seed, changes.length));
    this.writeGate(false);
  }

  private releaseTasks(): void {
    const { tasks } = this;
    const delivered = new Set(this.services.read().map(({ id }) => id));
    if (tasks.filter((task) => !delivered.has(taskId(task))).length > MAX_OPEN_TASKS) return;
    for (let left = WAVE_SIZE; left > 0; left--) tasks.push(taskAt(this.seed, tasks.length));
    this.writeGate(false);
  }

  private results(): Results {
    const { transfers, requests, losses, hasNewServer } = this;
    for (let number = transfers.length / SPLITS.length; number < this.records; number++)
      for (const split of SPLITS) transfers.push(transferAt(this.seed, split, number));
    const output = { statements: this.statements.read(), windows: this.windows.read(), early: this.early.read() };
    return { transfers, requests, losses, hasNewServer, ...output };
  }

  private writeGate(isFinal: boolean): void {
    const gate: Gate = { transfers: this.records, changes: this.changes.length, tasks: this.tasks.length, isFinal };
    writeFileSync(join(this.folder, 'gate.new'), JSON.stringify(gate));
    renameSync(join(this.folder, 'gate.new'), join(this.folder, 'gate'));
  }
}

function refuse(violations: Violation[]): void {
  if (violations.length === 0) return;
  const shown = violations.slice(0, 5).map(({ kind, detail }) => `\n  ${kind}: ${detail}`);
  throw new Violated(`the checker found ${violations.length} violations:${shown.join('')}`);
}
