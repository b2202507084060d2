import { quantile } from '../harness/stopwatch.js';
import type { Figures, Suite } from '../harness/trial.js';

/** How many callers there are, and for how long they call before and while the clock runs. */
export interface Calling {
  callers: number;
  warmUpMs: number;
  timedMs: number;
}

const KEYS_PER_CALLER = 16;

export function callingOf(suite: Suite, callers: number): Calling {
  return { callers, warmUpMs: suite.scaled(2000), timedMs: suite.scaled(6000) };
}

/** Each caller adds to counters of its own, one call after another, so it knows what each reply must be. */
export async function makeCalls(
  calling: Calling,
  add: (key: string, amount: number) => Promise<number>,
): Promise<Figures> {
  const counters = Array.from({ length: calling.callers }, () => new Array<number>(KEYS_PER_CALLER).fill(0));

  async function callFor(durationMs: number): Promise<Figures> {
    const latencies: number[] = [];
    const startedAt = performance.now();
    await Promise.all(
      counters.map(async (own, caller) => {
        for (let call = 0; call === 0 || performance.now() - startedAt < durationMs; call++) {
          const [at, amount, sentAt] = [call % KEYS_PER_CALLER, 1 + (call % 7), performance.now()];
          const reply = await add(`key-${caller}-${at}`, amount);
          latencies.push(performance.now() - sentAt);
          own[at]! += amount;
          if (reply !== own[at]) throw new Error(`The result is wrong: a counter is at ${reply}, for ${own[at]}.`);
        }
      }),
    );
    const seconds = (performance.now() - startedAt) / 1000;
    return { callRate: latencies.length / seconds, p50: quantile(latencies, 0.5), p99: quantile(latencies, 0.99) };
  }

  await callFor(calling.warmUpMs);
  return callFor(calling.timedMs);
}
