import type { Finding, RedisStatus } from '../status.js';
import { type MeasuredStatus, percent, size } from './wording.js';

const MIN_GROWTH_BYTES = 16 * 1024 * 1024;
/** State counts as having levelled off if, at its present rate, it would take longer than this to double its growth. */
const DOUBLING_SECONDS = 30 * 86_400;
/** Shares of `maxmemory`. */
const NEARLY_FULL = 0.8;
const FULL = 0.95;

export function growingState({ nodes, bounded }: MeasuredStatus): Finding[] {
  return nodes.flatMap(({ id, state }): Finding[] => {
    if (bounded || !state || state.withoutTtl.length === 0) return [];
    const { withoutTtl, grownBytes, growthPerSecond } = state;
    if (grownBytes < MIN_GROWTH_BYTES || growthPerSecond * DOUBLING_SECONDS < grownBytes) return [];
    const names = withoutTtl.map((name) => `'${name}'`).join(', ');
    return [
      {
        kind: 'state-growth',
        severity: 'warning',
        node: id,
        title: `The state of '${id}' keeps growing, and no TTL removes it.`,
        detail: `It has grown by ${size(grownBytes)} since the workers started, and lately by ${size(growthPerSecond * 3600)} an hour. Without a TTL: ${names}.`,
        advice:
          'Give that state a ttl, or clear it when a key is done with. If it is meant to stay, make sure that Redis has the memory for it.',
      },
    ];
  });
}

export function redisFindings({ redis, checkpoints }: MeasuredStatus): Finding[] {
  return redis.flatMap((server) =>
    faultsOf(server, checkpoints.everyMs !== null).map(
      ([severity, fault, detail, advice]): Finding => ({
        kind: 'unsafe-redis',
        severity,
        node: null,
        title: `Redis at ${server.address} ${fault}.`,
        detail,
        advice,
      }),
    ),
  );
}

export const isFull = ({ usedBytes, maxBytes }: RedisStatus): boolean => usedBytes >= FULL * (maxBytes ?? Infinity);

type Fault = [severity: Finding['severity'], fault: string, detail: string, advice: string];

function faultsOf(server: RedisStatus, hasCheckpoints: boolean): Fault[] {
  const { maxBytes, usedBytes, evictionPolicy, appendOnly, snapshots } = server;
  const faults: Fault[] = [];
  if (server.hidesLimit && evictionPolicy !== 'noeviction') {
    faults.push([
      evictionPolicy === 'unknown' ? 'warning' : 'critical',
      "may evict the job's data",
      `Its maxmemory-policy is ${evictionPolicy}. With any but noeviction, it deletes keys when it is full.`,
      "Set the eviction policy to noeviction in the service's settings.",
    ]);
  }
  if (maxBytes !== null && evictionPolicy !== 'noeviction') {
    faults.push([
      'critical',
      "may evict the job's data",
      `Its maxmemory-policy is ${evictionPolicy}, so it deletes keys when it is full. No further worker will start on it.`,
      'Set maxmemory-policy to noeviction.',
    ]);
  }
  if (maxBytes !== null && usedBytes >= NEARLY_FULL * maxBytes) {
    faults.push([
      isFull(server) ? 'critical' : 'warning',
      'is running out of memory',
      `It uses ${size(usedBytes)} of its maxmemory of ${size(maxBytes)} (${percent(usedBytes / maxBytes)}). When it is full, sources and clients have to wait.`,
      'Raise maxmemory, give state a ttl, or lower maxBacklogBytes.',
    ]);
  }
  if (server.diskFailing) {
    faults.push([
      'critical',
      'cannot write to its disk',
      'Its last save failed, and it may refuse writes until one succeeds.',
      "Read its log, and check its disk's free space and permissions.",
    ]);
  }
  // A replica and checkpoints together are how managed services without an append-only file keep data.
  if (!appendOnly && !(server.replicas > 0 && hasCheckpoints)) {
    const loss = hasCheckpoints
      ? 'the job goes back to its newest checkpoint, and loses what clients have sent since'
      : `the job, which takes no checkpoints, loses ${snapshots === false ? 'all its state' : 'everything since the last snapshot, if there is one'}`;
    faults.push([
      hasCheckpoints ? 'warning' : 'critical',
      snapshots === false ? 'keeps nothing on disk' : 'has no append-only file',
      `If it restarts, ${loss}.`,
      'Set appendonly to yes.',
    ]);
  }
  if (appendOnly && server.appendFsync === 'no') {
    faults.push([
      'warning',
      'never syncs its append-only file',
      'If its machine fails, it loses whatever the operating system had not written yet.',
      'Set appendfsync to everysec.',
    ]);
  }
  return faults;
}
