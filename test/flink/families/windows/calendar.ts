import { type Case, EXPLICIT_WATERMARKS } from '../../support/family.js';
import type { Random } from '../../support/random.js';
import { script } from '../../support/script.js';
import type { AssignerSpec } from './spec.js';

const HOUR = 3_600_000;
const DAY = 24 * HOUR;

/** Days on which a zone's clocks changed, with its offsets in hours before and after. */
const CHANGES = [
  ['Europe/Berlin', '2024-03-31', 1, 2],
  ['Europe/Berlin', '2024-10-27', 2, 1],
  ['America/New_York', '1969-10-26', -4, -5],
  // Midnight is skipped, is put off by an hour, and comes twice.
  ['America/Sao_Paulo', '2018-11-04', -3, -2],
  ['America/Sao_Paulo', '2018-02-18', -2, -3],
  ['America/Havana', '2023-11-05', -4, -5],
  // By half an hour, by a quarter, and by a whole day.
  ['Australia/Lord_Howe', '2024-04-07', 11, 10.5],
  ['Asia/Kathmandu', '1986-01-01', 5.5, 5.75],
  ['Pacific/Apia', '2011-12-30', -10, 14],
] as const;

export const CALENDAR_CHANGES = CHANGES.length;

/** Days around a change of the clocks. Most times lie on, or just before, a day's start by either offset. */
export function calendarScript(
  random: Random,
  change: number,
): { assigner: AssignerSpec } & Pick<Case, 'outOfOrder' | 'steps'> {
  const [zone, date, before, after] = CHANGES[change]!;
  const offset = random.pick([0, 0, 0, 2.5 * HOUR, 6 * HOUR, -2 * HOUR]);
  const instants = [-1, 0, 1, 2].flatMap((day) => {
    const starts = [before, after].map((hours) => Date.parse(date) + day * DAY + offset - hours * HOUR);
    return starts.flatMap((start) => [start - 2, start - 1, start, start + random.int(1, DAY)]);
  });
  instants.sort((a, b) => a - b);

  const { steps, outOfOrder } = script(random, { span: 8 });
  const times = steps.map((step) => ('time' in step ? step.time : (step as { watermark: number }).watermark));
  const [first, last] = [Math.min(...times), Math.max(...times)];
  const stretched = (at: number): number =>
    instants[Math.round(((times[at]! - first) / (last - first)) * (instants.length - 1))]!;
  return {
    assigner: { kind: 'calendar', zone, offset },
    outOfOrder: outOfOrder === EXPLICIT_WATERMARKS ? outOfOrder : random.pick([0, 1, HOUR]),
    steps: steps.map((step, at) => ('time' in step ? { ...step, time: stretched(at) } : { watermark: stretched(at) })),
  };
}
