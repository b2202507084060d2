import { setTimeout as sleep } from 'node:timers/promises';
import type { Client, Finding, JobStatus, Source } from 'keyloom';
import { until } from '../support/until.js';

/** The settings of a Redis with which nothing is wrong. */
export const SAFE_REDIS = { persist: true, args: ['--appendfsync', 'everysec'] };

/** An endless source. Each split gives `batch` records about every 50 ms, or none if `recordOf` has none for it. */
export function flowing<T>(
  recordOf: (n: number, split: string) => T | undefined,
  { batch = 20, splits = ['only'], unread = 0 } = {},
): Source<T, number> {
  return {
    bounded: false,
    splits: async () => splits,
    async open(split, from = 0) {
      let position = from;
      return {
        async read() {
          await sleep(50);
          const records = Array.from({ length: batch }, () => recordOf(position++, split)).filter(
            (record) => record !== undefined,
          );
          return { records, position, caughtUp: unread === 0 };
        },
        lag: async () => ({ amount: unread, unit: 'records' }),
        close: async () => {},
      };
    },
  };
}

/** The first status that meets the condition. A failure shows the last one. */
export async function statusWhere(
  client: Client,
  what: string,
  condition: (status: JobStatus) => unknown,
): Promise<JobStatus> {
  return until(async () => {
    const status = await client.status();
    if (condition(status)) return status;
    await sleep(150);
    throw new Error(JSON.stringify({ ...status, keyGroups: undefined, history: status.history.slice(-3) }));
  }, what);
}

/** Waits for a finding of this kind about this node, and gives it with the status that has it. */
export async function findingOf(
  client: Client,
  kind: Finding['kind'],
  node: string | null = null,
): Promise<Finding & { status: JobStatus }> {
  const isIt = (finding: Finding): boolean => finding.kind === kind && finding.node === node;
  const status = await statusWhere(client, `the finding '${kind}'`, ({ findings }) => findings.some(isIt));
  return { ...status.findings.find(isIt)!, status };
}
