import { counted, show } from '../../base/describe.js';
import type { Finding, HotKey, KeyQueue, NodeStatus } from '../status.js';
import { type MeasuredStatus, percent, perSecond, size } from './wording.js';

const HOT_SHARE = 0.25;
const LONG_QUEUE = 500;
/** A key is blamed if its queue holds this share of all that waits for a slow step. */
const DOMINANT_SHARE = 0.5;
const MAX_FINDINGS = 3;

const SPREAD_ADVICE =
  "One key's records run one at a time on one worker. If it is a placeholder, such as an empty id, filter it out. Otherwise spread it over several keys with a suffix, and combine their results in a second step.";

/**
 * Keys that hold a step up: those that get a large share of a `slow` step's records, and those with a long queue. A
 * long queue is found without sampling traffic, since traffic stops once such a key has filled the job.
 */
export function hotKeyFindings({ nodes, hotKeys }: MeasuredStatus, slow: NodeStatus[]): Finding[] {
  return nodes
    .flatMap((node) => {
      const { id, progress, longestQueue: queue, heldKeys } = node;
      const waitingBytes = node.waitingBytes + (heldKeys?.bytes ?? 0);
      const isSlow = slow.includes(node);
      const isLong = (messages: number): boolean => messages >= LONG_QUEUE && (isSlow || progress !== 'catching-up');
      const hot = hotKeys.filter(
        ({ operator, share, waiting, waitsFor }) =>
          operator === id && !waitsFor && (isLong(waiting) || (isSlow && share >= HOT_SHARE)),
      );
      if (
        !queue ||
        queue.key === null ||
        !(isLong(queue.messages) || (isSlow && queue.bytes >= DOMINANT_SHARE * waitingBytes))
      )
        return hot.map(byTraffic);
      if (queue.error === null && hot.some(({ key }) => key === queue.key)) return hot.map(byTraffic);
      return [byQueue(id, queue), ...hot.filter(({ key }) => key !== queue.key).map(byTraffic)];
    })
    .slice(0, MAX_FINDINGS);
}

function byTraffic({ operator, key, share, perSecond: rate, waiting }: HotKey): Finding {
  return {
    kind: 'hot-key',
    severity: 'warning',
    node: operator,
    title: `The key ${show(key)} gets more records than '${operator}' can handle for one key.`,
    detail: `It gets ${percent(share)} of the step's records, ${perSecond(rate)}.${waiting > 1 ? ` ${counted(waiting, 'record')} of it are waiting.` : ''}`,
    advice: SPREAD_ADVICE,
  };
}

function byQueue(step: string, { key, messages, bytes, heldBytes, failures, error }: KeyQueue): Finding {
  const cause = error === null ? '' : ` The first has failed ${counted(failures, 'time')}, last with: ${error}`;
  return {
    kind: 'hot-key',
    severity: 'warning',
    node: step,
    title: `Messages pile up for the key ${show(key)} of '${step}'.`,
    detail: `${counted(messages, 'message')} of it are waiting, and take ${size(bytes)}${heldBytes ? '' : ' of the backlog'}.${cause}`,
    advice:
      error === null
        ? `Check whether its handler hangs. ${SPREAD_ADVICE}`
        : 'Mend that error. The messages behind it then run in order; more workers do not help.',
  };
}
