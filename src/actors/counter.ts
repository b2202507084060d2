import { show } from '../base/describe.js';
import { SetupError, TerminalError } from '../base/errors.js';
import { checkOptions } from '../base/settings.js';

const NAME = /^[a-z][a-z0-9]*(_[a-z0-9]+)*$/;
/** Labels that Prometheus or the worker sets. */
const RESERVED_LABELS = ['job', 'instance', 'keyloom_job', 'le', 'quantile'];
const MAX_LABEL_CHARS = 100;
const MAX_SERIES_PER_COUNTER = 100;
const MAX_COUNTERS = 100;
/** The value of every label in the series that takes a counter's overflow past `MAX_SERIES_PER_COUNTER`. */
const OTHER = '(other)';

/** A user-defined metric, made by `counter()`. */
export interface Counter<Label extends string = string> {
  /** The NAME in `keyloom_user_NAME_total`. */
  readonly name: string;
  /** What Prometheus shows as its description. */
  readonly help: string;
  /** The names of its labels. */
  readonly labels: readonly Label[];
}

/** A value for each of a counter's labels. */
export type LabelValues<Label extends string> = Record<Label, string | number | boolean>;

/**
 * Declares a counter that handlers add to with `ctx.count`. It is exported as `keyloom_user_NAME_total`. Labels are
 * for a few fixed values, never for keys: a worker keeps 100 combinations, and counts the rest under `(other)`.
 */
export function counter<const Label extends string = never>(
  name: string,
  options: { help?: string; labels?: readonly Label[] } = {},
): Counter<Label> {
  const owner = `the counter ${show(name)}`;
  checkName(name, 'The name of a counter');
  if (name.endsWith('_total')) throw new SetupError(`Leave '_total' off the name of ${owner}: it is added on export.`);
  checkOptions(options, `The counter ${show(name)}`, ['help', 'labels']);
  const { help = `The job's own count of ${name.replaceAll('_', ' ')}.`, labels = [] } = options;
  if (typeof help !== 'string' || help === '') {
    throw new SetupError(`The help of ${owner} is ${show(help)}, but it must be a sentence.`);
  }
  if (!Array.isArray(labels) || new Set(labels).size < labels.length) {
    throw new SetupError(`The labels of ${owner} are ${show(labels)}, but they must be a list of different names.`);
  }
  for (const label of labels) {
    checkName(label, `A label of ${owner}`);
    if (RESERVED_LABELS.includes(label))
      throw new SetupError(`The label '${label}' of ${owner} is reserved: rename it.`);
  }
  return { name, help, labels: [...labels] };
}

function checkName(name: unknown, what: string): void {
  if (typeof name === 'string' && NAME.test(name)) return;
  throw new SetupError(
    `${what} is ${show(name)}, but it must be lower-case words joined by '_', such as 'cards_declined'.`,
  );
}

/** An amount to add to one series of a counter. A series is one combination of label values. */
export interface Count {
  readonly counter: Counter;
  readonly labels: Record<string, string>;
  /** The labels and their values as one string, which identifies the series within its counter. */
  readonly series: string;
  amount: number;
}

/** Validates the arguments of `ctx.count`. */
export function countOf(counter: Counter, amount: number, given: Record<string, unknown> | undefined): Count {
  const refuse = (message: string): never => {
    throw new TerminalError(message, { code: 'invalid-count' });
  };
  if (!Array.isArray(counter?.labels)) refuse(`ctx.count takes a counter made by counter(), not ${show(counter)}.`);
  if (!(Number.isFinite(amount) && amount >= 0)) {
    refuse(`The counter '${counter.name}' can only rise by a number of 0 or more, not by ${show(amount)}.`);
  }
  const labels: Record<string, string> = {};
  let series = '';
  for (const label of counter.labels) {
    const value = given?.[label];
    if (typeof value !== 'string' && typeof value !== 'number' && typeof value !== 'boolean') {
      refuse(
        `The label '${label}' of the counter '${counter.name}' is ${show(value)}: give text, a number or a boolean.`,
      );
    }
    const text = String(value).slice(0, MAX_LABEL_CHARS).toWellFormed();
    labels[label] = text;
    series += `${label}=${text.length}:${text}`;
  }
  return { counter, labels, series, amount };
}

/**
 * The sums of users' counters. Counters past `MAX_COUNTERS` are ignored, and excess series are summed under `OTHER`.
 */
export class Counts {
  /** The sums by counter name, and then by `Count.series`. */
  readonly counters = new Map<string, Map<string, Count>>();

  add(count: Count): void {
    const { counter } = count;
    if (!this.counters.has(counter.name) && this.counters.size < MAX_COUNTERS)
      this.counters.set(counter.name, new Map());
    const bySeries = this.counters.get(counter.name);
    if (!bySeries) return;
    const bounded =
      bySeries.size < MAX_SERIES_PER_COUNTER || bySeries.has(count.series)
        ? count
        : countOf(counter, count.amount, Object.fromEntries(counter.labels.map((label) => [label, OTHER])));
    const sum = bySeries.get(bounded.series);
    if (sum) sum.amount += bounded.amount;
    else bySeries.set(bounded.series, { ...bounded });
  }

  /** Returns the sums, and resets them. */
  drain(): Count[] {
    const counts = [...this.counters.values()].flatMap((bySeries) => [...bySeries.values()]);
    this.counters.clear();
    return counts;
  }

  /** The sum over the series that have all of these labels. */
  sumOf({ name }: Counter, labels: Record<string, unknown>): number {
    const wanted = Object.entries(labels).map(
      ([label, value]) => [label, String(value).slice(0, MAX_LABEL_CHARS)] as const,
    );
    return [...(this.counters.get(name)?.values() ?? [])]
      .filter((count) => wanted.every(([label, value]) => count.labels[label] === value))
      .reduce((sum, { amount }) => sum + amount, 0);
  }
}
