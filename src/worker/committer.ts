import type { Effects } from '../actors/engine.js';
import type { Uploader } from '../checkpoint/uploader.js';
import type { Outgoing } from '../dispatcher/outbox.js';
import { groupTask } from '../dispatcher/tasks.js';
import { type LuaInput, Packed } from '../encoding/lua-pack.js';
import type { Link } from '../redis/link.js';
import { Signal, unlessAborted } from '../signal.js';
import type { Control } from './control.js';
import type { SessionScope } from './scope.js';

/** A step forward of a split or a sink. */
export interface Advance {
  task: string;
  /** For a sink: its last finished entry, and how many bytes of its log that frees. */
  cursor?: number;
  freedBytes?: number;
  position?: Buffer;
  frames: Outgoing['frames'];
}

/** A task that this session now holds, as its last owner left it. */
export interface Acquired {
  task: string;
  cursor: number;
  position: Buffer | undefined;
}

export interface LeaseChanges {
  release: string[];
  acquire: string[];
}

type CommitReply = [epoch: number, backlog: number, output: number, acquired: [Buffer, number, Buffer | false][]];

/** What splits stage beyond this waits for the next commit, so that no commit holds Redis for long. */
const MAX_STAGED_BYTES = 4 * 1024 * 1024;

/** The one way in which a session writes. Commits are numbered, and only one is in flight. */
export class Committer {
  /** Raised when there may be something for the turn loop to do. */
  readonly wanted: Signal;
  private staged: { advance: Advance; committed(): void }[] = [];
  private number = 0;
  private inFlight: Promise<unknown> = Promise.resolve();

  constructor(
    private readonly scope: SessionScope,
    private readonly link: Link,
    private readonly control: Control,
    private readonly uploader: Uploader | undefined,
  ) {
    this.wanted = new Signal(scope.signal);
  }

  get hasStaged(): boolean {
    return this.staged.length > 0;
  }

  /** Adds to the next commit, and resolves once that is done. */
  stage(advance: Advance): Promise<void> {
    const committed = new Promise<void>((resolve) => this.staged.push({ advance, committed: resolve }));
    this.wanted.raise();
    return unlessAborted(committed, this.scope.signal);
  }

  /** Resolves once the commit in flight, if any, is done and recorded. */
  async settled(): Promise<void> {
    await this.inFlight;
  }

  /** The previous commit must have settled. Returns undefined if there is nothing to commit. */
  commit(effects: Effects, leases: LeaseChanges): Promise<Acquired[]> | undefined {
    const parts =
      effects.groups.length +
      effects.outgoing[0]!.frames.length +
      effects.outgoing[0]!.replies.length +
      this.staged.length;
    if (parts + leases.release.length + leases.acquire.length === 0) return undefined;
    const committing = this.send(effects, leases);
    this.inFlight = committing;
    return committing;
  }

  private async send(effects: Effects, { release, acquire }: LeaseChanges): Promise<Acquired[]> {
    const staged = this.takeStaged();
    const advances: LuaInput[] = effects.groups.map(({ group, cursor, position, backlogChange, writes }) => [
      groupTask(group),
      cursor,
      position,
      backlogChange,
      writes ? new Packed(writes) : false,
    ]);
    const frames = [...effects.outgoing[0]!.frames];
    for (const { advance } of staged) {
      advances.push([
        advance.task,
        advance.cursor ?? false,
        advance.position ?? false,
        -(advance.freedBytes ?? 0),
        false,
      ]);
      for (const frame of advance.frames) frames.push(frame);
    }
    const captured = this.uploader?.capturedEpoch ?? 0;
    const args = [
      this.scope.session,
      ++this.number,
      captured,
      advances,
      frames,
      effects.outgoing[0]!.replies,
      release,
      acquire,
    ];
    const [epoch, backlog, output, acquired] = await this.link.run<CommitReply>('commit', args);

    for (const { group, writes } of effects.groups) if (writes) this.uploader?.record(group, epoch, writes);
    this.control.setLevels(backlog, output);
    this.scope.metrics.commits.inc();
    for (const { committed } of staged) committed();
    return acquired.map(([task, cursor, position]) => ({
      task: task.toString(),
      cursor,
      position: position || undefined,
    }));
  }

  private takeStaged(): Committer['staged'] {
    let count = 0;
    for (let bytes = 0; count < this.staged.length && bytes < MAX_STAGED_BYTES; count++) {
      for (const [, frame] of this.staged[count]!.advance.frames) bytes += frame.length;
    }
    return this.staged.splice(0, count);
  }
}
