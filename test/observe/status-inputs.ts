import type { JobStatus, StatusSample } from 'keyloom';
import { Latencies } from '../../src/base/time/latencies.js';
import { assemble } from '../../src/observe/assemble.js';
import { diagnose } from '../../src/observe/diagnosis/diagnose.js';
import {
  COUNTED,
  type NodeCounts,
  type NodeHealth,
  type NodeReport,
  type WorkerReport,
} from '../../src/observe/report.js';
import type { StatusInputs } from '../../src/observe/status-inputs.js';
import type { TopologyNode } from '../../src/observe/topology.js';

export const NOW = 1.7e12;
const NO_FAILURES = { total: 1000, failed: 0, commonest: null };
const HEALTHY: NodeHealth = {
  oldestWaitingMs: 0,
  waiting: 0,
  ageTrend: 'unknown',
  amountTrend: 'unknown',
  longestQueue: null,
  failingKeys: null,
  retries: NO_FAILURES,
  deadLetters: NO_FAILURES,
};

/** How a node differs from one that takes 100 records a second with ease. A `health` of null is an older version's. */
export interface Given extends Partial<Pick<NodeReport, 'lag' | 'stalledBytes' | 'error'>> {
  perSecond?: Partial<NodeCounts>;
  health?: Partial<NodeHealth> | null;
  /** How many records took how long. */
  latencies?: [records: number, ms: number][];
}

const NODES = [
  ['in', 'source'],
  ['first', 'step'],
  ['second', 'step'],
  ['out', 'sink'],
] as const;
export type GivenNodes = Partial<Record<(typeof NODES)[number][0], Given>>;

/** The report of a worker that has run the chain in → first → second → out for a minute. */
export function reportOf(nodes: GivenNodes, reportedAt = NOW): WorkerReport {
  const none = Object.fromEntries(COUNTED.map((name) => [name, 0])) as NodeCounts;
  const nodeReport = (id: string, { perSecond, health, latencies = [], ...rest }: Given = {}): NodeReport => {
    const histogram = new Latencies();
    for (const [records, ms] of latencies) histogram.add(ms, records);
    return {
      id,
      totals: none,
      perSecond: { ...none, in: 100, out: 100, busyMs: 10, ...perSecond },
      arrivalsPerSecond: 100,
      latencies: histogram.counts,
      stalledBytes: 0,
      sendsTo: [],
      lag: null,
      error: null,
      ...(health !== null && { health: { ...HEALTHY, ...health } }),
      ...rest,
    };
  };
  const memory = { heapBytes: 0, heapLimitBytes: 1, rssBytes: 0, cacheBytes: 0, cacheHitShare: null };
  return {
    process: { host: 'box', pid: 7, startedAt: NOW - 60_000, reportedAt, busy: 0.1, eventLoopDelayMs: 0, ...memory },
    nodes: NODES.map(([id]) => nodeReport(id, nodes[id])),
    groups: [],
    hotKeys: [],
    splits: [],
    stuckKeys: [],
    stateBytes: 0,
    checkpointSince: null,
  };
}

/** The last half minute of samples, all with these levels. */
export function historyOf(levels: Partial<StatusSample>): StatusSample[] {
  const { current } = statusOf({});
  return Array.from({ length: 15 }, (_, n) => ({ ...current, at: NOW - 2000 * (15 - n), ...levels }));
}

/** The status of that chain on one worker. */
export function statusOf(nodes: GivenNodes, inputs: Partial<StatusInputs> = {}): JobStatus {
  const plain = { eventTime: false, waitsForCheckpoints: false, withoutTtl: [] };
  const measured = assemble({
    job: 'chain',
    now: NOW,
    state: 'running',
    shape: {
      bounded: false,
      checkpointEveryMs: null,
      nodes: NODES.map(([id, kind]): TopologyNode => ({ ...plain, id, kind, label: kind })),
      edges: NODES.slice(1).map(([to], at) => ({ from: NODES[at]![0], to, kind: 'stream' })),
    },
    maxBacklogBytes: 1e6,
    backlogBytes: Object.values(nodes).reduce((sum, { stalledBytes = 0 }) => sum + stalledBytes, 0),
    outputBytes: 0,
    deadLetterBytes: 0,
    maxDeadLetterBytes: 1e6,
    sessions: new Map([['one', reportOf(nodes)]]),
    coordinator: 'one',
    deaths: [],
    assigned: [{ task: { kind: 'group', group: 0 }, session: 'one' }],
    groups: [{ stateBytes: 0, deadLetters: 0, timerKeys: 0, frames: 0, watermarks: new Map() }],
    splits: [],
    outputFrames: new Map([['out', inputs.outputBytes ? 1 : 0]]),
    history: [],
    completedCheckpoint: 0,
    runningCheckpoint: undefined,
    checkpoints: [],
    lastRestore: undefined,
    redis: [],
    ...inputs,
  });
  return { ...measured, findings: diagnose(measured) };
}
