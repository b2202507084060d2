import { counted, show } from '../../base/describe.js';
import type { Finding, NodeStatus } from '../status.js';
import { trendOf } from '../trend.js';
import { exhaustedBudget } from './budgets.js';
import { isFullOfDeadLetters } from './dead-letter-room.js';
import { holdsUpInput } from './held-keys.js';
import { isCatchingUp } from './load.js';
import { isFull } from './storage.js';
import { lagText, type MeasuredStatus, perSecond, size, time } from './wording.js';

/** A worker counts as unresponsive after this long without a report. Workers report every second. */
const SILENT_WORKER_MS = 15_000;
/**
 * How long a call to a split's reader may be pending: `SILENT_WITH_INPUT_MS` if its lag shows unread input, and
 * `SILENT_MS` if it reports no lag. A reader is expected to answer twice a second.
 */
const SILENT_WITH_INPUT_MS = 10_000;
const SILENT_MS = 60_000;
const TREND_SAMPLES = 15;

/** A worker whose main thread is blocked keeps its session for a while, and its last report still looks healthy. */
export function unresponsiveWorkers({ workers, at }: MeasuredStatus): Finding[] {
  return workers
    .filter(({ host, reportedAt }) => host !== '' && at - reportedAt >= SILENT_WORKER_MS)
    .map(({ host, pid, reportedAt, keyGroups }) => ({
      kind: 'unresponsive-worker',
      severity: 'critical',
      node: null,
      title: `The worker on ${host}, process ${pid}, has not reported for ${time(at - reportedAt)}.`,
      detail: `It still holds ${counted(keyGroups.length, 'key group')}, and its figures are out of date.`,
      advice: 'Look for a handler or a stateless step that computes or loops without awaiting, and read its log.',
    }));
}

export function silentSources({ nodes, splits }: MeasuredStatus): Finding[] {
  return nodes.flatMap(({ id, error }): Finding[] => {
    const silent = splits.find(({ source, unansweredMs, lag }) => {
      const timeoutMs = lag === null ? SILENT_MS : lag.amount > 0 ? SILENT_WITH_INPUT_MS : Infinity;
      return source === id && unansweredMs >= timeoutMs;
    });
    if (!silent || error !== null) return [];
    return [
      {
        kind: 'failing-connector',
        severity: silent.lag ? 'critical' : 'warning',
        node: id,
        title: `The source '${id}' does not answer.`,
        detail: `A call to open or read its split ${show(silent.split)} has been pending for ${time(silent.unansweredMs)}.`,
        advice:
          'Check what it reads from. If it is your own and only waits for input, have read() return an empty batch with caughtUp every half second.',
      },
    ];
  });
}

/** The fallback rule: whatever falls behind gets a finding, even if none of the findings in `found` gives the cause. */
export function unexplained(job: MeasuredStatus, found: Finding[]): Finding[] {
  const isExplained =
    found.some(({ kind }) => CAUSES.includes(kind)) ||
    job.redis.some(isFull) ||
    isFullOfDeadLetters(job) ||
    holdsUpInput(job);
  const hasCause = ({ id }: NodeStatus): boolean =>
    found.some(({ node, kind }) => node === id && CAUSES.includes(kind));
  // A slow node downstream holds the sources back, so a source is not reported once any cause is known.
  const behind = job.nodes.filter(
    (node) => node.progress === 'falling-behind' && !(node.kind === 'source' ? isExplained : hasCause(node)),
  );
  return behind.length > 0 || isExplained ? behind.map(nodeBehind) : jobBehind(job);
}

/** The kinds of finding that explain why something falls behind. */
const CAUSES: Finding['kind'][] = [
  'bottleneck',
  'hot-key',
  'failing-step',
  'failing-connector',
  'stuck-keys',
  'unresponsive-worker',
];

function nodeBehind({ id, kind, inPerSecond, oldestWaitingMs, lag }: NodeStatus): Finding {
  const waiting = lag
    ? `It is ${lagText(lag)} behind`
    : `Its oldest waiting message is ${time(oldestWaitingMs ?? 0)} old`;
  return {
    kind: 'falling-behind',
    severity: inPerSecond === 0 ? 'critical' : 'warning',
    node: id,
    title: `The ${kind} '${id}' is not keeping up.`,
    detail: `${waiting}, and it is not catching up. It takes ${perSecond(inPerSecond)}.`,
    advice:
      kind === 'source'
        ? 'Check how fast the system that it reads from answers, and whether eventTime.maxDrift makes it wait for another split.'
        : "See to any other finding first. Then check what it awaits, the workers' load, and Redis's latency.",
  };
}

/** For a job in which no single node falls behind: key groups without an owner, or a backlog or output at its limit. */
function jobBehind(job: MeasuredStatus): Finding[] {
  const { current, history, keyGroups, nodes, maxBacklogBytes } = job;
  const finding = (title: string, detail: string, advice: string): Finding[] => {
    const severity = current.processedPerSecond + current.deliveredPerSecond === 0 ? 'critical' : 'warning';
    return [{ kind: 'falling-behind', severity, node: null, title, detail, advice }];
  };
  const recent = history.slice(-TREND_SAMPLES);
  // Samples are 2 s apart. Requiring a full, recent series skips the job's start and the moments in which groups change
  // owner.
  if (recent.length < TREND_SAMPLES || job.at - recent[0]!.at > 4000 * TREND_SAMPLES) return [];
  const unowned = keyGroups.filter(({ worker, waitingFrames }) => worker === null && waitingFrames > 0);
  const backlogs = recent.map(({ backlogBytes }) => backlogBytes);
  if (unowned.length > 0 && Math.min(...backlogs) > 0 && trendOf(backlogs) !== 'falling') {
    return finding(
      `No worker runs ${counted(unowned.length, 'key group')} for which messages wait.`,
      `The backlog is ${size(current.backlogBytes)}, and is not shrinking.`,
      "Read the workers' logs. During an upgrade, start a worker whose code has all of the job's steps.",
    );
  }
  const budget = exhaustedBudget(job);
  if (!budget || isCatchingUp(job) || (job.bounded && current.readPerSecond > 0)) return [];
  const isOutput = budget === 'outputBytes';
  return finding(
    `The job is full of ${isOutput ? 'undelivered output' : 'waiting messages'}.`,
    `They take ${size(current[budget])}, and over its maxBacklogBytes of ${size(maxBacklogBytes)} sources pause and clients wait.`,
    isOutput && nodes.some(({ waitsForCheckpoints }) => waitsForCheckpoints)
      ? 'Exactly-once output waits for a checkpoint: see that checkpoints complete, lower checkpoint.every, or raise maxBacklogBytes.'
      : "Look for the node with the most bytes waiting, and read the workers' logs.",
  );
}
