import { counted, show } from '../../base/describe.js';
import { mostlyDeadLetters, mostlyRetries, PERSISTENT_FAILURES } from '../progress.js';
import type { Finding, NodeStatus, RecentFailures } from '../status.js';
import { exhaustedBudget } from './budgets.js';
import { keyCommand, type MeasuredStatus, percent } from './wording.js';

const NEARLY_ALL = 0.9;
/** A node that does not count as failing still gets a warning from this share and number of dead letters. */
const MANY_DEAD_LETTERS = { share: 0.1, count: 10 };

/** Steps whose attempts fail and are retried: for some keys again and again, or for most of their messages. */
export function failingSteps(job: MeasuredStatus): Finding[] {
  return job.nodes.flatMap((node): Finding[] => {
    if (node.failingKeys) return [failingKeys(node, job)];
    // The dead letters that such retries end in have a finding of their own.
    if (!mostlyRetries(node) || mostlyDeadLetters(node)) return [];
    const retries = node.recentRetries!;
    return [
      {
        kind: 'failing-step',
        severity: retries.share >= NEARLY_ALL ? 'critical' : 'warning',
        node: node.id,
        title: `${percent(retries.share)} of the attempts in '${node.id}' fail.`,
        detail: `Lately ${counted(retries.count, 'attempt')} failed, and were retried or handed to onFailure. ${commonest(retries)}`,
        advice: 'Mend the handler, or the system that it calls. More workers do not help.',
      },
    ];
  });
}

function failingKeys(
  { id, failingKeys, recentRetries, inPerSecond, timersPerSecond }: NodeStatus,
  job: MeasuredStatus,
): Finding {
  const { count, worst } = failingKeys!;
  const { key, failures, messages, error } = worst;
  const subject = key === null ? 'A record' : `The key ${show(key)}`;
  const nothingSucceeds = inPerSecond + timersPerSecond === 0 || (recentRetries?.share ?? 0) >= NEARLY_ALL;
  // A held key takes no room from the others, so it stops the job only if all of the step's work fails with it.
  const isContained = worst.heldBytes !== undefined && exhaustedBudget(job) !== 'backlogBytes';
  const isCritical = isContained
    ? nothingSucceeds && (recentRetries?.count ?? 0) >= PERSISTENT_FAILURES
    : failures >= PERSISTENT_FAILURES || nothingSucceeds;
  const orders =
    worst.heldBytes === undefined
      ? 'To set such a message aside as a dead letter, throw a TerminalError or lower retry.attempts.'
      : `${keyCommand('retry-now', id, key)} does not wait for it, ${keyCommand('skip', id, key)} makes the message a dead letter, and ${keyCommand('pause', id, key)} stops the tries.`;
  const detail = [
    `${subject} has failed ${failures === 1 ? 'once' : `${counted(failures, 'time')} in a row`}${messages > 1 ? `, and ${counted(messages, 'message')} of it are waiting` : ''}.`,
    ...(error === null ? [] : [`Its last error: ${error}`]),
  ];
  return {
    kind: 'failing-step',
    severity: isCritical ? 'critical' : 'warning',
    node: id,
    title:
      count === 1
        ? `${subject} keeps failing in '${id}'.`
        : `${counted(count, key === null ? 'record' : 'key')} keep failing in '${id}'.`,
    detail: detail.join(' '),
    advice: `Mend the handler, or the system that it calls, and the next retry goes on. ${orders} More workers do not help.`,
  };
}

/** Nodes that turn much of their work into dead letters. The finding ends once the job holds no dead letters. */
export function deadLetterFloods({ nodes, deadLetters }: MeasuredStatus): Finding[] {
  return nodes.flatMap((node): Finding[] => {
    const letters = node.recentDeadLetters;
    if (!letters || deadLetters === 0) return [];
    const isMost = mostlyDeadLetters(node);
    if (!isMost && (letters.share < MANY_DEAD_LETTERS.share || letters.count < MANY_DEAD_LETTERS.count)) return [];
    return [
      {
        kind: 'dead-letters',
        severity: isMost ? 'critical' : 'warning',
        node: node.id,
        title: `${percent(letters.share)} of the work of the ${node.kind} '${node.id}' ends as dead letters.`,
        detail: `Lately it has made ${counted(letters.count, 'dead letter')}. ${commonest(letters)}`,
        advice:
          'Mend the code or the input; `keyloom dead-letters` lists each with its error. Then retry or discard them.',
      },
    ];
  });
}

/**
 * A finished job whose input has largely become dead letters. With the workers gone, only the counts in Redis show
 * this.
 */
export function finishedInDeadLetters({ state, workers, nodes, splits, deadLetters }: MeasuredStatus): Finding[] {
  const hasAllSplits = splits.length === nodes.reduce((sum, node) => sum + (node.splits?.total ?? 0), 0);
  const records = splits.reduce((sum, split) => sum + split.records, 0);
  if (state !== 'finished' || workers.length > 0 || !hasAllSplits) return [];
  if (deadLetters === 0 || deadLetters < records / 2) return [];
  return [
    {
      kind: 'dead-letters',
      severity: 'critical',
      node: null,
      title: 'Much of the input has ended as dead letters.',
      detail: `The job has read ${counted(records, 'record')}, and holds ${counted(deadLetters, 'dead letter')}.`,
      advice:
        '`keyloom dead-letters` lists each with its error. Mend the code or the input, and run the job again with --fresh.',
    },
  ];
}

function commonest({ key, error }: RecentFailures): string {
  return `The commonest error${key === null ? '' : `, last for the key ${show(key)}`}: ${error}`;
}
