/*
 * Computes each operator's watermark from committed positions. The coordinator does this repeatedly, and appends the
 * watermarks that have advanced to every mailbox as a tick.
 *
 * As in Flink, an operator has input channels, and its watermark is the minimum over the active ones. Here a channel is
 * one split of an upstream source, or an upstream operator as a whole, whose watermark is the minimum of its output
 * watermarks over all key groups. `combineChannels` has the rules for idle, unknown and finished channels.
 *
 * The only state is the watermark last sent to each operator, below which the result never falls. A tick cannot
 * overtake a record: a position commits atomically with the messages before it, and the caller passes only positions
 * whose messages have reached their mailboxes, so the tick is appended behind them.
 */

import type { GroupPosition } from '../engine/position.js';
import type { JobPlan } from './plan.js';
import type { SplitPosition } from './split-position.js';

/** The committed positions of a job at one moment. */
export interface CommittedPositions {
  /** The positions of the splits, by source id. A source whose splits have not been listed yet has no entry. */
  splits: Map<string, SplitPosition[]>;
  groups: GroupPosition[];
  /** The last watermark that was sent to each operator. */
  sent: Map<string, number>;
  /** Whether no message is waiting anywhere. */
  drained: boolean;
}

/** What `progressOf` concludes from the committed positions. */
export interface Progress {
  /** The operators whose watermark has advanced, each with its new watermark. */
  watermarks: [operator: string, watermark: number][];
  /** Whether all input has been read and processed. */
  finished: boolean;
  /** The lowest watermark of any active split. `maxDrift` is measured from it. */
  slowest: number | undefined;
  /** The sources that have been read to their end. */
  doneSources: Set<string>;
}

/** One input of an operator: a split, or an upstream operator. `timed` says whether it has event time. */
interface Channel extends Pick<SplitPosition, 'watermark' | 'status'> {
  timed: boolean;
}

/**
 * The watermark when all input with event time has ended, but some input without it has not. Every finite event-time
 * timer is due. The watermark becomes `Infinity` only when all input has ended.
 */
export const END_OF_EVENT_TIME = Number.MAX_VALUE;

/** Works out each operator's watermark from the committed watermarks of what feeds it. */
export function progressOf(plan: JobPlan, committed: CommittedPositions): Progress {
  const outputs = outputWatermarks(plan, committed.groups);
  const sentTo = (operator: string): number => committed.sent.get(operator) ?? -Infinity;

  const channelsOf = (producer: string): Channel[] => {
    const source = plan.sources.get(producer);
    if (source) {
      const timed = source.timing !== undefined;
      const splits = committed.splits.get(producer);
      if (!splits) return [{ watermark: -Infinity, status: 'active', timed }];
      const channels = splits.map(({ watermark, status }): Channel => ({ watermark, status, timed }));
      // An unbounded source may get further splits, so an extra idle channel keeps it from ever counting as done.
      return source.source.bounded ? channels : [...channels, { watermark: -Infinity, status: 'idle', timed }];
    }
    const { timed } = plan.operators.get(producer)!;
    const watermark = outputs.get(producer)!;
    if (watermark === Infinity) return [{ watermark: -Infinity, status: 'done', timed }];
    const inputs = inputsOf(producer).filter((channel) => channel.timed);
    const isStalled = committed.groups.some((group) =>
      group.watermarks.some(([id, , , stalled]) => stalled && id === producer),
    );
    // An operator is idle only if its inputs are, and it has emitted everything up to their watermark.
    const settled =
      !isStalled && watermark >= combineChannels(inputs, sentTo(producer)) && watermark < END_OF_EVENT_TIME;
    return [
      {
        watermark,
        status: settled && inputs.every(({ status }) => status === 'idle' || status === 'done') ? 'idle' : 'active',
        timed,
      },
    ];
  };
  const inputsOf = (operator: string): Channel[] => [...plan.operators.get(operator)!.upstream].flatMap(channelsOf);

  const watermarks: Progress['watermarks'] = [];
  let settled = committed.drained;
  for (const [id, { operator, fed }] of plan.operators) {
    if (!fed) continue;
    const watermark = combineChannels(inputsOf(id), sentTo(id));
    // Messages between actors carry no watermark, so an actor's input ends only once no message is in flight.
    const awaitsMessages = operator.handlers && watermark >= END_OF_EVENT_TIME && !committed.drained;
    if (watermark > sentTo(id) && !awaitsMessages) watermarks.push([id, watermark]);
    if (outputs.get(id)! < watermark) settled = false;
  }

  const sources = [...plan.sources.keys()];
  const doneSources = new Set(sources.filter((id) => channelsOf(id).every(({ status }) => status === 'done')));
  const reading = sources
    .filter((id) => [...plan.sources.get(id)!.after].every((first) => doneSources.has(first)))
    .flatMap(channelsOf)
    .filter(({ timed, status, watermark }) => timed && status === 'active' && watermark > -Infinity);
  return {
    watermarks,
    finished: plan.bounded && doneSources.size === sources.length && settled && watermarks.length === 0,
    slowest: reading.length > 0 ? lowestWatermark(reading) : undefined,
    doneSources,
  };
}

/** The watermark of an operator with these input channels. It is never below `current`. */
function combineChannels(inputs: Channel[], current: number): number {
  if (inputs.every(({ status }) => status === 'done')) return Infinity;
  const timed = inputs.filter((channel) => channel.timed);
  if (timed.length === 0 || timed.some(({ status }) => status === 'unknown')) return current;
  if (timed.every(({ status }) => status === 'done')) return Math.max(current, END_OF_EVENT_TIME);
  const active = timed.filter(({ status }) => status === 'active');
  // As in Flink, when every channel is idle or done, the watermark moves up to the highest of them.
  if (active.length === 0) return timed.reduce((highest, { watermark }) => Math.max(highest, watermark), current);
  // A channel that was idle and is active again counts only once its watermark has caught up.
  const caughtUp = active.filter(({ watermark }) => watermark >= current);
  return caughtUp.length > 0 ? lowestWatermark(caughtUp) : current;
}

function lowestWatermark(channels: Channel[]): number {
  return channels.reduce((low, { watermark }) => Math.min(low, watermark), Infinity);
}

/** The output watermark of each operator: the minimum over all key groups. */
function outputWatermarks(plan: JobPlan, groups: GroupPosition[]): Map<string, number> {
  const outputs = new Map<string, number>();
  for (const id of plan.operators.keys()) {
    const outputIn = (group: GroupPosition): number =>
      group.watermarks.find(([operator]) => operator === id)?.[2] ?? -Infinity;
    outputs.set(
      id,
      groups.reduce((low, group) => Math.min(low, outputIn(group)), Infinity),
    );
  }
  return outputs;
}
