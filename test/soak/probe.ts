// Watches a process's calls to Redis and S3 from outside the product, so that a fault can land in a chosen step.
import type { Socket } from 'node:net';
import { Redis } from 'ioredis';
import { Link } from '../../src/storage/redis/link.js';
import { type ScriptName, script } from '../../src/storage/redis/scripts.js';
import { Servers } from '../../src/storage/redis/servers.js';

const CHECKPOINT_STEPS = ['prepare', 'cut', 'upload', 'manifest', 'release', 'prune'] as const;
export const RESTORE_STEPS = [
  'restore-fence',
  'restore-check',
  'restore-clear',
  'restore-write',
  'restore-finish',
] as const;
export const STEPS = ['commit', 'relay', ...CHECKPOINT_STEPS, ...RESTORE_STEPS] as const;
export type Step = (typeof STEPS)[number];

/** A call is seen before it is sent, and after it has been answered but before its caller knows. */
export type Moment = 'before' | 'after';

export interface Watcher {
  /** The call waits for the promise, as it would for a slow network. */
  at(step: Step, moment: Moment): Promise<void> | undefined;
  /** Redis has accepted a decision of this process as the coordinator's. */
  onDirected(completesCheckpoint: boolean): void;
  onRestored(): void;
}

/** The part of the S3 client that is wrapped. */
interface S3Sender {
  send(command: { input: { Key?: string; Delete?: unknown; Body?: unknown } }, ...rest: unknown[]): Promise<unknown>;
}

/** Tells `watcher` of every call that is part of a step. */
export function watchSteps(s3: object, watcher: Watcher): void {
  let isScanning = false;
  let isRestoring = false;
  const around = async <T>(step: Step | undefined, call: () => Promise<T>): Promise<T> => {
    if (step) await watcher.at(step, 'before');
    const result = await call();
    if (step) await watcher.at(step, 'after');
    return result;
  };

  const { run } = Link.prototype;
  Link.prototype.run = function <T>(this: Link, ...call: Parameters<Link['run']>): Promise<T> {
    const [name, args] = call;
    if (name === 'scan' || name === 'report') isScanning = name === 'scan';
    const has = (word: string): boolean =>
      (args as unknown[]).some((arg) => arg === word || (Array.isArray(arg) && arg.includes(word)));
    if (name === 'new-generation') isRestoring = has('restoring');
    const step = stepOfScript(name, has, isRestoring);
    return around(step, async () => {
      const reply = (await run.apply(this, call)) as T;
      if (name === 'direct') watcher.onDirected(step === 'release' && has('released'));
      // Only the home shard, which is the last to finish, is told what was restored.
      if (step === 'restore-finish' && has('restored')) watcher.onRestored();
      return reply;
    });
  };

  const sender = s3 as S3Sender;
  const { send } = sender;
  sender.send = function (command, ...rest) {
    const { Key = '', Delete, Body } = command.input;
    let step: Step | undefined;
    if (Delete) step = 'prune';
    else if (Key.includes('/data/')) step = Body ? (isScanning ? 'prepare' : 'upload') : 'restore-check';
    else if (Body && /\/checkpoints\/[^/]+$/.test(Key)) step = 'manifest';
    return around(step, () => send.call(this, command, ...rest));
  };
}

/** `has` looks for a word among the script's arguments. */
function stepOfScript(name: ScriptName, has: (word: string) => boolean, isRestoring: boolean): Step | undefined {
  if (name === 'commit' || name === 'cut') return name;
  if (name === 'deliver') return 'relay';
  if (name === 'scan') return 'prepare';
  if (name === 'report') return has('prepare') ? 'prepare' : 'upload';
  if (name === 'direct') return has('completed') ? 'release' : undefined;
  if (!isRestoring) return undefined;
  if (name === 'new-generation') return 'restore-fence';
  if (name !== 'restore' || has('hold')) return undefined;
  return has('clear') ? 'restore-clear' : has('finish') ? 'restore-finish' : 'restore-write';
}

const { lookAgain } = Servers.prototype;

/** Keeps this process from hearing of a new master, as if it were on the old one's side of a broken network. */
export function withholdNews(isWithheld: boolean): void {
  Servers.prototype.lookAgain = isWithheld ? async () => {} : lookAgain;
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
