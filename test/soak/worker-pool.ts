import { type ChildProcess, fork } from 'node:child_process';
import { EventEmitter, once } from 'node:events';
import { createInterface } from 'node:readline';
import { Random } from '../flink/support/random.js';
import { tether } from '../support/tether.js';
import { until } from '../support/until.js';
import { addTo, type Counted, type Coverage } from './coverage.js';
import type { Moment, Phase } from './probe.js';
import type { Notice, Order } from './worker.js';

const WORKERS = 3;
const SPARES = 2;
/** Most workers start with a clock that is minutes off. */
const SKEWS_MS = [-420_000, -150_000, 0, 180_000, 540_000];

/** One worker process. */
export interface Member {
  readonly name: string;
  readonly child: ChildProcess;
  isLoaded: boolean;
  hasJoined: boolean;
  /** Its end is the driver's doing. */
  isDismissed: boolean;
}

/** A call that is held inside a phase until `goOn`. */
export interface HeldCall {
  readonly member: Member;
  readonly phase: Phase;
  readonly moment: Moment;
  goOn(): void;
}

export interface PoolSetup {
  readonly start: Omit<Order & { type: 'start' }, 'skewMs'>;
  readonly env: Record<string, string>;
  /** Gets the counts that the workers report. */
  readonly coverage: Coverage;
  log(line: string): void;
  fail(reason: string): void;
}

/** The worker processes of a run: three at work, and spares that take the place of any that ends. */
export class WorkerPool {
  /** Emits each notice by its type, with the member. */
  readonly notices = new EventEmitter();
  readonly working: Member[] = [];
  private lastCoordinator: Member | undefined;
  private readonly spares: Member[] = [];
  private readonly all: Member[] = [];
  private trap: { phases: Phase[]; onCall(call: HeldCall): void } | undefined;

  constructor(private readonly setup: PoolSetup) {}

  get joined(): Member[] {
    return this.working.filter(({ hasJoined }) => hasJoined);
  }

  get coordinator(): Member | undefined {
    return this.joined.find((member) => member === this.lastCoordinator);
  }

  /** Resolves once three workers have joined. */
  async fill(): Promise<void> {
    this.recruit();
    await until(() => this.joined.length === WORKERS, 'three workers to join', 120_000);
  }

  order(member: Member, order: Order): void {
    // A process may end while the order is on its way.
    member.child.send(order, () => {});
  }

  /** Holds every call in these phases, on all workers, and hands it to `onCall`. The result ends that. */
  watch(phases: Phase[], onCall: (call: HeldCall) => void): () => void {
    const set = (trap: WorkerPool['trap']): void => {
      this.trap = trap;
      for (const member of this.working) this.order(member, { type: 'watch', phases: trap?.phases ?? [] });
    };
    set({ phases, onCall });
    return () => set(undefined);
  }

  /** Ends a worker, and lets a spare take its place. */
  async replace(member: Member, signal: 'SIGKILL' | 'SIGTERM'): Promise<void> {
    this.working.splice(this.working.indexOf(member), 1);
    const ended = this.end(member, signal);
    this.recruit();
    await ended;
  }

  /** Stops the workers in good order, one after the other. */
  async stop(): Promise<void> {
    for (const member of this.working.splice(0)) await this.end(member, 'SIGTERM');
  }

  async kill(): Promise<void> {
    this.recruit = () => {};
    await Promise.all(this.all.map((member) => this.end(member, 'SIGKILL')));
  }

  private async end(member: Member, signal: NodeJS.Signals): Promise<void> {
    member.isDismissed = true;
    if (member.child.kill(signal)) await once(member.child, 'exit');
  }

  private recruit(): void {
    while (this.working.length + this.spares.length < WORKERS + SPARES) this.spares.push(this.spawn());
    while (this.working.length < WORKERS && this.spares[0]!.isLoaded) {
      const member = this.spares.shift()!;
      this.working.push(member);
      this.order(member, { type: 'watch', phases: this.trap?.phases ?? [] });
      const skewMs = new Random(`${this.setup.start.seed}/${member.name}`).pick(SKEWS_MS);
      this.order(member, { ...this.setup.start, skewMs });
    }
  }

  private spawn(): Member {
    const { env, log, fail } = this.setup;
    const child = tether(
      fork(new URL('./worker.js', import.meta.url), {
        env: { ...process.env, ...env },
        // Workers live too briefly for the optimising compiler to earn its cost.
        execArgv: ['--no-opt', '--single-threaded-gc'],
        stdio: ['ignore', 'ignore', 'pipe', 'ipc'],
      }),
    );
    const member = { name: `worker-${this.all.length}`, child, isLoaded: false, hasJoined: false, isDismissed: false };
    this.all.push(member);
    createInterface(child.stderr!).on('line', (line) => log(`${member.name}: ${line}`));
    child.on('message', (notice: Notice) => this.hear(member, notice));
    child.once('close', (code) => {
      if (code || !member.isDismissed) fail(`${member.name} failed`);
    });
    return member;
  }

  private hear(member: Member, notice: Notice): void {
    if (notice.type === 'loaded') {
      member.isLoaded = true;
      if (!member.isDismissed) this.recruit();
    } else if (notice.type === 'joined') {
      member.hasJoined = true;
      this.setup.log(`${member.name} has joined`);
    } else if (notice.type === 'decided') {
      if (member !== this.lastCoordinator) this.setup.log(`${member.name} coordinates`);
      this.lastCoordinator = member;
    } else if (notice.type === 'counted') {
      for (const [counted, times] of Object.entries(notice.sinceLast))
        addTo(this.setup.coverage, counted as Counted, times);
    } else if (notice.type === 'invariant') {
      this.setup.fail(
        `${member.name} has broken an invariant, with the seed ${this.setup.start.seed}: ${notice.stack}`,
      );
    } else if (notice.type === 'at') {
      const goOn = (): void => this.order(member, { type: 'go on', call: notice.call });
      if (this.trap?.phases.includes(notice.phase) && !member.isDismissed)
        this.trap.onCall({ ...notice, member, goOn });
      else goOn();
    }
    this.notices.emit(notice.type, member);
  }
}
