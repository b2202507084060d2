// The input and the results of the actors that the bank workload adds: all that they and their checker have in common.
import { Random } from '../../flink/support/random.js';
import type { Origin } from '../workload.js';

/** `payment` fails, `mailer` and `gateway` have the two rate limits, and `inbox` has little room. */
export const SERVICES = ['payment', 'mailer', 'gateway', 'inbox'] as const;
export type Service = (typeof SERVICES)[number];

export const PAYERS = ['payer-0', 'payer-1', 'payer-2', 'payer-3'];
/** The key of `payment` to which `onFailure` sends. */
export const REFUNDS = 'refunds';
export const INBOX = 'inbox-0';

export const ATTEMPTS = 2;
export const KEY_RATE = { max: 3, per: 1000 };
export const JOB_RATE = { max: 4, per: 1000 };
export const MAX_WAITING_BYTES = 1024;

/** The source's tasks are released a wave at a time, and each wave has more than either limit lets through at once. */
const WAVE: Service[] = [
  ...Array<Service>(10).fill('payment'),
  ...Array<Service>(KEY_RATE.max + 1).fill('mailer'),
  // Two full spans, so that a single late start in the first is too close to those of the second.
  ...Array<Service>(2 * JOB_RATE.max).fill('gateway'),
];
export const WAVE_SIZE = WAVE.length;

/** All but the first make the last try fail. */
export type Trouble = 'throws once' | 'throws' | 'hangs' | 'refuses';

/** A message to one of the actors. */
export interface Task extends Origin {
  actor: Service;
  key: string;
  /** Sets a timer. The `trouble` is then the timer's. */
  timerMs?: number;
  trouble?: Trouble;
  /** Leaves the key with a repeating timer and with delayed messages, for an erasure to remove. */
  lingers?: true;
  padding?: string;
}

/** What an attempt has committed. */
export interface ServiceLine {
  actor: Service;
  key: string;
  /** Counts the key's lines. */
  line: number;
  id: string;
  /** Only from `onFailure`: what it was told. */
  failure?: { error: string; attempts: number };
  /** The job's clock, and the machine's. */
  now: number;
  trueNow: number;
}

/** A task that the client has sent. Only a `durable` one must arrive, and one that was `refused` must not. */
export interface SentTask {
  task: Task;
  outcome: 'open' | 'durable' | 'refused';
}

/** From the acknowledgement of a durable pause until its resume is sent, by the machine's clock. */
export interface Pause {
  actor: Service;
  key: string;
  from: number;
  to: number;
}

/** A key of `payment` that is to be erased, and when that was acknowledged as durable, by the machine's clock. */
export interface Guest {
  key: string;
  erasedAt?: number;
}

export const taskId = ({ sender, serial }: Origin): string => `${sender}/${serial}`;
export const timerId = (id: string): string => `${id}/timer`;
export const refundId = (id: string): string => `${id}/refund`;
/** The id of a guest's lines from its repeating timer and its delayed messages. */
export const LINGERING = 'lingering';

/** The source's record at one position. It follows from the seed alone, so it can be read again. */
export function taskAt(seed: string, serial: number): Task {
  const random = new Random(`${seed}/tasks/${serial}`);
  const place = serial % WAVE_SIZE;
  const task = { sender: 'source', serial, actor: WAVE[place]! };
  if (task.actor === 'gateway') return { ...task, key: `tenant-${random.int(0, 5)}` };
  if (task.actor === 'mailer') {
    const key = `reader-${Math.floor(serial / WAVE_SIZE) % 2}`;
    return { ...task, key, ...(random.chance(0.25) && { timerMs: random.int(50, 300) }) };
  }
  // Every wave has each trouble once in a message and once in a timer.
  const trouble = ([undefined, 'throws once', 'throws', 'hangs', 'refuses'] as const)[place >> 1];
  const timerMs = place % 2 === 1 && random.int(50, 500);
  return { ...task, key: random.pick(PAYERS), ...(trouble && { trouble }), ...(timerMs && { timerMs }) };
}
