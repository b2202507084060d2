// What is noted about Redis for whoever has to find the cause of a failure or a delay.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Scene } from './faults/fault.js';
import type { Layout } from './layouts.js';

const FIELDS = ['status', 'generation', 'coordinator', 'phase', 'checkpoint', 'epoch', 'completed', 'backlog'];

/** Where each shard stands, and who takes part. */
export function describeShards({ layout, records }: Scene): Promise<string[]> {
  const describe = async (record: string): Promise<string> => {
    const master = await layout.masterOf(record);
    const key = (name: string): string => record.replace(/job$/, name);
    const values = await master.command<(string | null)[]>('HMGET', record, ...FIELDS);
    const sessions = await master.command<string[]>('HKEYS', key('sessions'));
    const reports = await master.command<string[]>('HKEYS', key('reports'));
    const leases = await master.command<string[]>('HGETALL', key('leases'));
    const fields = FIELDS.map((name, at) => `${name}=${values[at] ?? ''}`).join(' ');
    return `${record} ${fields} sessions=${sessions} reports=${reports} leases=${leases}`;
  };
  return Promise.all(records.map((record) => describe(record).catch((error) => `${record} ${error}`)));
}

/** A server that is paused is left out. */
export async function dumpRedis(layout: Layout, folder: string): Promise<void> {
  const dumps = layout.nodes.map(async (node) => {
    if (node.running) writeFileSync(join(folder, `redis-${node.port}.rdb`), await node.dump());
  });
  await Promise.race([Promise.allSettled(dumps), sleep(3000, undefined, { ref: false })]);
}
