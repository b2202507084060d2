import type { GroupPosition } from '../engine/position.js';
import type { JobPlan } from './plan.js';
import type { SplitPosition } from './split-position.js';

/** What has been committed, as of one moment. */
export interface CommittedPositions {
  /** By source. A source whose splits have not been listed yet is missing. */
  splits: Map<string, SplitPosition[]>;
  groups: GroupPosition[];
  /** The watermark that each operator has been sent. */
  sent: Map<string, number>;
  /** Whether no message is waiting anywhere. */
  drained: boolean;
}

/** What follows from it. */
export interface Progress {
  /** The operators whose watermark can move, and where to. */
  watermarks: [operator: string, watermark: number][];
  /** Whether all input has been read and processed. */
  finished: boolean;
  /** The lowest watermark of any split that is being read, which the others align with. */
  slowest: number | undefined;
  /** The sources that have been read to their end. */
  doneSources: Set<string>;
}

interface Channel extends Pick<SplitPosition, 'watermark' | 'status'> {
  timed: boolean;
}

/** Every event-time timer is due, but some input without event time has not ended. */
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
      // An unbounded source may yet get another split.
      return source.source.bounded ? channels : [...channels, { watermark: -Infinity, status: 'idle', timed }];
    }
    const { timed } = plan.operators.get(producer)!;
    const watermark = outputs.get(producer)!;
    if (watermark === Infinity) return [{ watermark: -Infinity, status: 'done', timed }];
    const inputs = inputsOf(producer).filter((channel) => channel.timed);
    const isStalled = committed.groups.some((group) =>
      group.watermarks.some(([id, , , stalled]) => stalled && id === producer),
    );
    const settled = !isStalled && watermark >= combine(inputs, sentTo(producer)) && watermark < END_OF_EVENT_TIME;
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
    const watermark = combine(inputsOf(id), sentTo(id));
    // Messages between actors carry no watermark, so an actor's input only ends once none is under way.
    const held = operator.handlers && watermark >= END_OF_EVENT_TIME && !committed.drained;
    if (watermark > sentTo(id) && !held) watermarks.push([id, watermark]);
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
    slowest: reading.length > 0 ? lowest(reading) : undefined,
    doneSources,
  };
}

/** The watermark of an operator with these inputs, which never goes back from `current`. */
function combine(inputs: Channel[], current: number): number {
  if (inputs.every(({ status }) => status === 'done')) return Infinity;
  const timed = inputs.filter((channel) => channel.timed);
  if (timed.length === 0 || timed.some(({ status }) => status === 'unknown')) return current;
  if (timed.every(({ status }) => status === 'done')) return Math.max(current, END_OF_EVENT_TIME);
  const active = timed.filter(({ status }) => status === 'active');
  if (active.length === 0) return timed.reduce((highest, { watermark }) => Math.max(highest, watermark), current);
  // An input that has woken counts again once it has caught up.
  const caughtUp = active.filter(({ watermark }) => watermark >= current);
  return caughtUp.length > 0 ? lowest(caughtUp) : current;
}

function lowest(channels: Channel[]): number {
  return channels.reduce((low, { watermark }) => Math.min(low, watermark), Infinity);
}

function outputWatermarks(plan: JobPlan, groups: GroupPosition[]): Map<string, number> {
  const outputs = new Map<string, number>();
  for (const id of plan.operators.keys()) {
    const of = (group: GroupPosition): number =>
      group.watermarks.find(([operator]) => operator === id)?.[2] ?? -Infinity;
    outputs.set(
      id,
      groups.reduce((low, group) => Math.min(low, of(group)), Infinity),
    );
  }
  return outputs;
}
