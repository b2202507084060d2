/*
 * Reports the keys whose waiting messages the backlog leaves out: those that are full, paused or long rate-limited, and
 * the budget that they share. One such key is a warning. It is critical only if it stops the input of other keys.
 */
import { counted, show } from '../../base/describe.js';
import type { Finding, FullKeys, KeyQueue, NodeStatus, WaitingKeys } from '../status.js';
import { exhaustedBudget, fillsBacklog } from './budgets.js';
import { keyCommand, type MeasuredStatus, percent, size, time } from './wording.js';

/** A shorter wait for a rate limit is that limit at work on a burst. */
const LONG_LIMITED_MS = 60_000;
/** From half of the budget on, held keys get a far lower bound, so the warning has to come before that. */
const NEARLY_HALF = 0.4;
const USED_UP = 0.95;

export function heldKeyFindings(job: MeasuredStatus): Finding[] {
  const ofSteps = job.nodes.flatMap((node) => {
    const { full, paused, rateLimited } = node.heldKeys ?? {};
    const isLong = rateLimited && (rateLimited.oldestWaitingMs >= LONG_LIMITED_MS || fillsBacklog(job, rateLimited));
    return [
      ...(full ? [fullKeys(node, full)] : []),
      ...(paused ? [pausedKeys(node, paused, job)] : []),
      ...(isLong ? [rateLimitedKeys(node, rateLimited, job)] : []),
    ];
  });
  return [...ofSteps, ...heldBudget(job)];
}

/** Whether held keys are why sources are paused. */
export function holdsUpInput(job: MeasuredStatus): boolean {
  return job.nodes.some(
    ({ heldKeys: held }) =>
      held && (held.full?.pausedSources.length || fillsBacklog(job, held.paused, held.rateLimited)),
  );
}

/** Why a key is held, as a clause that follows "because". */
export function causeOfHold({ waitsFor, failures, error }: KeyQueue): string {
  if (waitsFor) return waitsFor === 'resume' ? 'it is paused' : 'it is rate-limited';
  if (failures === 0) return 'its handler is slow or hangs, or has yet to work off what piled up';
  return `it is retrying after ${counted(failures, 'failure')}${error === null ? '' : ` (${error})`}`;
}

/** What becomes of further messages for a full key, as a sentence. */
export function effectOfFull({ refuses, pausedSources }: FullKeys): string {
  if (refuses) return 'Further messages for it are refused with the code key-full, or become dead letters.';
  if (pausedSources.length === 0) return 'Its own senders wait, or get 429 over HTTP, while other keys go on.';
  const sources = pausedSources.map((id) => `'${id}'`).join(', ');
  return `Its senders wait, and ${pausedSources.length > 1 ? `the sources ${sources} are` : `the source ${sources} is`} paused for all keys.`;
}

function fullKeys({ id }: NodeStatus, full: FullKeys): Finding {
  const { count, largest, pausedSources } = full;
  const { key, messages, bytes, waitsFor } = largest;
  const stopsSources = pausedSources.length > 0;
  const spare = stopsSources ? " To keep the sources going instead, set whenFull: 'refuse'." : '';
  return {
    kind: 'full-key',
    // A rate limit lets the sources go on at its own pace.
    severity: stopsSources && (waitsFor === 'resume' || largest.failures > 0) ? 'critical' : 'warning',
    node: id,
    title: count === 1 ? `The key ${show(key)} of '${id}' is full.` : `${counted(count, 'key')} of '${id}' are full.`,
    detail: `The key ${show(key)} has ${counted(messages, 'message')} of ${size(bytes)} waiting, because ${causeOfHold(largest)}. ${effectOfFull(full)}`,
    advice: `${remedyFor(id, largest)} maxWaitingBytes gives each key more room.${spare}`,
  };
}

function remedyFor(step: string, { key, waitsFor, failures }: KeyQueue): string {
  if (waitsFor === 'resume') return `Run ${keyCommand('resume', step, key)}.`;
  if (waitsFor === 'rate-limit') return 'Send it less, or raise the rate limit.';
  if (failures === 0)
    return `${keyCommand('state', step, key)} shows what waits, and ${keyCommand('skip', step, key)} gives up a message that hangs.`;
  return `Mend what fails and run ${keyCommand('retry-now', step, key)}, or give that message up with ${keyCommand('skip', step, key)}.`;
}

function pausedKeys(node: NodeStatus, paused: WaitingKeys, job: MeasuredStatus): Finding {
  const { id, eventTime } = node;
  const { count, largest, holdsWatermark } = paused;
  const key = (eventTime ? holdsWatermark : null) ?? largest.key;
  return {
    kind: 'paused-keys',
    severity: fillsBacklog(job, paused) ? 'critical' : 'warning',
    node: id,
    title:
      count === 1
        ? `The key ${show(key)} of '${id}' is paused, and work waits for it.`
        : `${counted(count, 'key')} of '${id}' are paused, and work waits for them.`,
    detail: detailOf(node, paused, job),
    advice: `When it may go on, run ${keyCommand('resume', id, key)}. ${keyCommand('state', id, key)} shows what waits.`,
  };
}

function rateLimitedKeys(node: NodeStatus, limited: WaitingKeys, job: MeasuredStatus): Finding {
  const { id } = node;
  const { count, largest } = limited;
  return {
    kind: 'rate-limited',
    severity: 'warning',
    node: id,
    title:
      count === 1
        ? `The key ${show(largest.key)} of '${id}' gets more than its rate limit lets through.`
        : `${counted(count, 'key')} of '${id}' get more than the rate limit lets through.`,
    detail: detailOf(node, limited, job),
    advice: `If that wait is too long, send less, or raise the rateLimit or jobRateLimit. More workers do not help. ${keyCommand('state', id, largest.key)} shows what waits.`,
  };
}

function detailOf({ eventTime }: NodeStatus, keys: WaitingKeys, job: MeasuredStatus): string {
  const { count, messages, bytes, oldestWaitingMs, largest, holdsWatermark } = keys;
  const most = count > 1 ? ` The key ${show(largest.key)} has the most.` : '';
  return [
    messages > 0
      ? `Waiting: ${counted(messages, 'message')} of ${size(bytes)}, the oldest for ${time(oldestWaitingMs)}.${most}`
      : `A timer of the key ${show(largest.key)} is due.`,
    ...(eventTime && holdsWatermark !== null
      ? [`The key ${show(holdsWatermark)} holds back the watermark, so windows and timers after this step wait too.`]
      : []),
    ...(job.bounded && job.state === 'running' ? ['The job cannot finish until that work is done.'] : []),
    ...(fillsBacklog(job, keys) ? ["It fills the job's backlog, so all sources pause and all clients wait."] : []),
  ].join(' ');
}

/** The worker whose held keys have used the largest share of its budget. */
function heldBudget(job: MeasuredStatus): Finding[] {
  const [fullest] = job.workers
    .flatMap((worker) => (worker.maxHeldBytes ? [{ ...worker, share: worker.heldBytes! / worker.maxHeldBytes }] : []))
    .sort((a, b) => b.share - a.share);
  if (!fullest || fullest.share < NEARLY_HALF) return [];
  const { host, pid, heldBytes, maxHeldBytes, share } = fullest;
  const [step] = job.nodes.filter(({ heldKeys }) => heldKeys).sort((a, b) => b.heldKeys!.bytes - a.heldKeys!.bytes);
  const { full, paused, rateLimited } = step?.heldKeys ?? {};
  const [largest] = [full?.largest, paused?.largest, rateLimited?.largest, step?.longestQueue]
    .flatMap((queue) => queue ?? [])
    .sort((a, b) => b.bytes - a.bytes);
  const most = largest
    ? ` Most is in '${step!.id}', where the key ${show(largest.key)} has ${size(largest.bytes)}.`
    : '';
  return [
    {
      kind: 'held-bytes',
      severity: share >= USED_UP && exhaustedBudget(job) === 'backlogBytes' ? 'critical' : 'warning',
      node: step?.id ?? null,
      title: `What waits for held keys takes ${percent(share)} of a worker's maxHeldBytes.`,
      detail: `On ${host}, process ${pid}, ${size(heldBytes!)} of ${size(maxHeldBytes!)} wait for them.${most} From half of it such keys are full much sooner, and what does not fit counts as backlog, which holds up all keys.`,
      advice: `${largest ? `${remedyFor(step!.id, largest)} ` : ''}If the workers and Redis have the memory, raise maxHeldBytes.`,
    },
  ];
}
