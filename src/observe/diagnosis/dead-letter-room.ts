import { counted } from '../../base/describe.js';
import type { Finding } from '../status.js';
import { isFull } from './storage.js';
import { type MeasuredStatus, percent, size } from './wording.js';

const NEARLY_FULL = 0.8;
/** Dead letters are named as a cause of a full Redis from this share of its memory. */
const NOTABLE_SHARE = 0.1;

export const isFullOfDeadLetters = ({ deadLetterBytes, maxDeadLetterBytes }: MeasuredStatus): boolean =>
  deadLetterBytes > (maxDeadLetterBytes ?? Infinity);

/** Dead letters that have reached or are near `maxDeadLetterBytes`, or that have helped to fill Redis. */
export function deadLetterRoom(job: MeasuredStatus): Finding[] {
  const { deadLetters, deadLetterBytes, maxDeadLetterBytes, redis } = job;
  const held = `The job holds ${counted(deadLetters, 'dead letter')} of ${size(deadLetterBytes)}`;
  const finding = (severity: Finding['severity'], title: string, detail: string, limit: string): Finding[] => [
    {
      kind: 'dead-letters-full',
      severity,
      node: null,
      title,
      detail,
      advice: `Mend their cause, then run \`keyloom dead-letters retry --all\` or \`keyloom dead-letters discard --all\`, or raise ${limit}.`,
    },
  ];
  if (isFullOfDeadLetters(job)) {
    const detail = `${held}, which is over its maxDeadLetterBytes of ${size(maxDeadLetterBytes!)}. Clients wait too.`;
    return finding('critical', 'Sources are paused, because of dead letters.', detail, 'maxDeadLetterBytes');
  }
  const usedBytes = redis.reduce((sum, server) => sum + server.usedBytes, 0);
  if (redis.some(isFull) && deadLetterBytes >= NOTABLE_SHARE * usedBytes) {
    const detail = `${held}, and Redis uses ${size(usedBytes)} in all. While it is full, sources pause and clients wait.`;
    return finding('critical', 'Dead letters have helped to fill Redis.', detail, 'maxmemory');
  }
  const share = deadLetterBytes / (maxDeadLetterBytes ?? Infinity);
  if (share < NEARLY_FULL) return [];
  const detail = `${held}, ${percent(share)} of its maxDeadLetterBytes. Over that, sources pause and clients wait.`;
  return finding('warning', 'Dead letters are running out of room.', detail, 'maxDeadLetterBytes');
}
