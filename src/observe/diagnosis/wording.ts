import { counted } from '../../base/describe.js';
import type { SplitLag } from '../../streams/source.js';
import type { JobStatus } from '../status.js';

/** A status without its findings: the input of every rule. */
export type MeasuredStatus = Omit<JobStatus, 'findings'>;

const rounded = (value: number): string => value.toLocaleString('en-US', { maximumFractionDigits: value < 10 ? 1 : 0 });

export const percent = (share: number): string => `${Math.round(share * 100)}%`;
export const perSecond = (rate: number): string => `${rounded(rate)} records a second`;

export function size(bytes: number): string {
  const power = Math.min(4, Math.floor(Math.log2(Math.max(1, bytes)) / 10));
  return `${rounded(bytes / 1024 ** power)} ${['bytes', 'KiB', 'MiB', 'GiB', 'TiB'][power]}`;
}

export const lagText = ({ amount, unit }: SplitLag): string =>
  unit === 'bytes' ? size(amount) : counted(amount, 'record');

/** A word that no shell changes, and that the command line does not take for an option. */
const PLAIN_WORD = /^\w[\w.:@/+,-]*$/;

/** A command for one key, in backticks. People paste it into shells, so a key that is not plain is left as `KEY`. */
export function keyCommand(command: string, step: string, key: string | null): string {
  return `\`keyloom ${command} ${step} ${key !== null && PLAIN_WORD.test(key) ? key : 'KEY'}\``;
}

export function time(ms: number): string {
  const units = [
    ['days', 86_400_000],
    ['hours', 3_600_000],
    ['minutes', 60_000],
  ] as const;
  const [unit, unitMs] = units.find(([, length]) => ms >= 2 * length) ?? (ms >= 1000 ? ['s', 1000] : ['ms', 1]);
  return `${rounded(ms / unitMs)} ${unit}`;
}
