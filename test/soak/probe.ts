// Watches a process's calls to Redis and S3 from outside the product, so that a fault can land in a chosen phase.
import type { Socket } from 'node:net';
import { Redis } from 'ioredis';
import { InvariantError } from '../../src/base/invariants.js';
import { Link } from '../../src/storage/redis/link.js';
import type { ScriptName } from '../../src/storage/redis/protocol.js';
import { script } from '../../src/storage/redis/scripts.js';
import { Servers } from '../../src/storage/redis/servers.js';

const CHECKPOINT_PHASES = ['prepare', 'cut', 'upload', 'manifest', 'release', 'prune'] as const;
export const RESTORE_PHASES = [
  'restore-fence',
  'restore-check',
  'restore-clear',
  'restore-write',
  'restore-finish',
] as const;
export const PHASES = ['commit', 'relay', ...CHECKPOINT_PHASES, ...RESTORE_PHASES] as const;
export type Phase = (typeof PHASES)[number];

/** A call is seen before it is sent, and after it has been answered but before its caller knows. */
export type Moment = 'before' | 'after';

export interface Watcher {
  /** The call waits for the promise, as it would for a slow network. */
  at(phase: Phase, moment: Moment): Promise<void> | undefined;
  /** Redis has accepted a decision of this process as the coordinator's. */
  onDecision(completesCheckpoint: boolean): void;
  onRestored(): void;
}

/** The part of the S3 client that is wrapped. */
interface S3Sender {
  send(command: { input: { Key?: string; Delete?: unknown; Body?: unknown } }, ...rest: unknown[]): Promise<unknown>;
}

/** Tells `watcher` of every call that is part of a phase. */
export function watchPhases(s3: object, watcher: Watcher): void {
  let isScanning = false;
  let isRestoring = false;
  const around = async <T>(phase: Phase | undefined, call: () => Promise<T>): Promise<T> => {
    if (phase) await watcher.at(phase, 'before');
    const result = await call();
    if (phase) await watcher.at(phase, 'after');
    return result;
  };

  const { run } = Link.prototype;
  Link.prototype.run = function <T>(this: Link, ...call: Parameters<Link['run']>): Promise<T> {
    const [name, args] = call;
    if (name === 'list-inventory' || name === 'report-phase') isScanning = name === 'list-inventory';
    const has = (word: string): boolean =>
      Object.values(args as object).some((arg) => arg === word || (Array.isArray(arg) && arg.includes(word)));
    if (name === 'new-generation') isRestoring = has('restoring');
    const phase = phaseOfScript(name, has, isRestoring);
    return around(phase, async () => {
      const reply = (await run.apply(this, call)) as T;
      if (name === 'apply-decision') watcher.onDecision(phase === 'release' && has('released'));
      // Only the home shard, which is the last to finish, is told what was restored.
      if (phase === 'restore-finish' && has('restored')) watcher.onRestored();
      return reply;
    });
  };

  const sender = s3 as S3Sender;
  const { send } = sender;
  sender.send = function (command, ...rest) {
    const { Key = '', Delete, Body } = command.input;
    let phase: Phase | undefined;
    if (Delete) phase = 'prune';
    else if (Key.includes('/data/')) phase = Body ? (isScanning ? 'prepare' : 'upload') : 'restore-check';
    else if (Body && /\/checkpoints\/[^/]+$/.test(Key)) phase = 'manifest';
    return around(phase, () => send.call(this, command, ...rest));
  };
}

/** `has` looks for a word among the script's arguments. */
function phaseOfScript(name: ScriptName, has: (word: string) => boolean, isRestoring: boolean): Phase | undefined {
  if (name === 'commit' || name === 'cut') return name;
  if (name === 'deliver') return 'relay';
  if (name === 'list-inventory' || name === 'scan') return 'prepare';
  if (name === 'report-phase') return has('prepare') ? 'prepare' : 'upload';
  if (name === 'apply-decision') return has('completed') ? 'release' : undefined;
  if (!isRestoring) return undefined;
  if (name === 'new-generation') return 'restore-fence';
  if (name !== 'restore' || has('hold')) return undefined;
  return has('clear') ? 'restore-clear' : has('finish') ? 'restore-finish' : 'restore-write';
}

/** Reports each `InvariantError` as it is made, so that none is missed because the product catches it and carries on. */
export function watchInvariants(onBroken: (error: Error) => void): void {
  // `super()` calls whatever is the class's prototype at that moment.
  Object.setPrototypeOf(
    InvariantError,
    class extends Error {
      constructor(message: string) {
        super(message);
        onBroken(this);
      }
    },
  );
}

const { refreshMasters } = Servers.prototype;

/** Keeps this process from hearing of a new master, as if it were on the old one's side of a broken network. */
export function withholdNews(isWithheld: boolean): void {
  Servers.prototype.refreshMasters = isWithheld ? async () => {} : refreshMasters;
}

/** A script, or the blocking read of mailboxes and replies. */
export type Command = ScriptName | 'xread';

/** Drops a connection after Redis has run a command, and before the answer is read. */
export class ReplyCutter {
  private armed: { name: string; sha: string | undefined; onCut(): void } | undefined;

  constructor() {
    const cutter = this;
    const { sendCommand } = Redis.prototype;
    Redis.prototype.sendCommand = function (this: Redis, command, stream) {
      const { armed } = cutter;
      // With no other command under way, the next bytes to arrive are the answer to this one.
      if (armed?.name === command.name.toLowerCase() && this.status === 'ready' && this.commandQueue.length === 0) {
        const socket = this.stream as Socket;
        // A script's request has no `args`, only the bytes that are sent.
        if (armed.sha === undefined || command.toWritable(socket).includes(armed.sha)) cutter.cutAtAnswer(socket);
      }
      return sendCommand.call(this, command, stream);
    };
  }

  arm(command: Command, onCut: () => void): void {
    this.armed =
      command === 'xread'
        ? { name: command, sha: undefined, onCut }
        : { name: 'evalsha', sha: script(command).sha, onCut };
  }

  disarm(): void {
    this.armed = undefined;
  }

  private cutAtAnswer(socket: Socket): void {
    const { armed } = this;
    const emit: (event: string, ...details: unknown[]) => boolean = socket.emit;
    socket.emit = (event: string, ...details: unknown[]): boolean => {
      if (event !== 'data') return emit.call(socket, event, ...details);
      socket.emit = emit;
      // A command that Redis refused has had no effect that could be repeated.
      if (this.armed !== armed || String(details[0]).startsWith('-')) return emit.call(socket, event, ...details);
      this.armed = undefined;
      socket.destroy();
      armed!.onCut();
      return true;
    };
  }
}
