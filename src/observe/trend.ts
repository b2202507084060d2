import type { Trend } from './report.js';

const MIN_READINGS = 6;
const LATEST_READINGS = 3;

/**
 * The trend of a series of readings, oldest first. Queues fill and drain in bursts, so the series is cut into thirds,
 * and counts as rising or falling only if the latest readings lie wholly outside the range of an earlier third.
 */
export function trendOf(readings: readonly number[]): Trend {
  if (readings.length < MIN_READINGS) return 'unknown';
  const third = Math.floor(readings.length / 3);
  const [first, middle, last] = [readings.slice(0, third), readings.slice(third, -third), readings.slice(-third)];
  if (Math.max(...last) < Math.min(...middle)) return 'falling';
  if (Math.max(...last.slice(-LATEST_READINGS)) < Math.min(...first)) return 'falling';
  return Math.min(...last) > Math.max(...first) ? 'rising' : 'level';
}
