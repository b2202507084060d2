// Faults of the network, the checkpoint store and the clocks. They are cheap, and run beside the others.

import type { Command } from '../probe.js';
import type { StoreTrouble } from '../store-proxy.js';
import type { Member } from '../worker-pool.js';
import { AIM_TIMEOUT_MS, type Fault, firstWithin } from './fault.js';

const WORKER_COMMANDS: Command[] = [
  'commit',
  'commit',
  'deliver',
  'deliver',
  'cut',
  'apply-decision',
  'report-phase',
  'poll',
  'read-log',
  'xread',
];
const CLIENT_COMMANDS: Command[] = ['send', 'send', 'send', 'want-checkpoint', 'xread'];
const STORE_FAULTS: Record<string, StoreTrouble> = {
  'S3 answers with errors': 'errors',
  'S3 stalls': 'stall',
  'S3 is down': 'outage',
  'S3 acts, but its replies are lost': 'lost replies',
  'S3 writes land after they have failed': 'late writes',
};

const workerReplyLost: Fault = {
  name: "A worker's connection is cut before the reply",
  targets: ['connections'],
  async inject({ pool, count, shards }, random) {
    const command = random.pick(WORKER_COMMANDS.filter((each) => each !== 'deliver' || shards > 1));
    for (const member of pool.working) pool.order(member, { type: 'cut', command });
    const member = await firstWithin<Member>(AIM_TIMEOUT_MS, (found) => pool.notices.once('cut', found));
    pool.notices.removeAllListeners('cut');
    for (const each of pool.working) pool.order(each, { type: 'cut', command: undefined });
    if (member) count(this.name, `${command} of ${member.name}`);
  },
};

const clientReplyLost: Fault = {
  name: "A client's connection is cut before the reply",
  targets: ['connections'],
  async inject({ cutter, count }, random) {
    const command = random.pick(CLIENT_COMMANDS);
    const wasCut = await firstWithin<true>(AIM_TIMEOUT_MS, (found) => cutter.arm(command, () => found(true)));
    cutter.disarm();
    if (wasCut) count(this.name, command);
  },
};

/** The clock stays wrong for as long as the worker lives. */
const clockSkew: Fault = {
  name: "A worker's clock jumps by minutes",
  targets: ['clocks'],
  async inject({ pool, count }, random) {
    const byMs = random.pick([-1, 1]) * random.int(120_000, 600_000);
    const member = random.pick(pool.working);
    if (!member) return;
    pool.order(member, { type: 'skew', byMs });
    const isSkewed = await firstWithin(1000, (found) => pool.notices.once('skewed', found));
    pool.notices.removeAllListeners('skewed');
    if (isSkewed) count(this.name, `${member.name} to ${byMs} ms`);
  },
};

export const surroundingFaults: Fault[] = [
  workerReplyLost,
  workerReplyLost,
  clientReplyLost,
  clockSkew,
  ...Object.entries(STORE_FAULTS).map(
    ([name, trouble]): Fault => ({
      name,
      targets: ['store'],
      async inject({ store, count }, random) {
        const ms = random.int(100, 900);
        if (await store.disturb(trouble, ms, AIM_TIMEOUT_MS)) count(name, `${ms} ms`);
      },
    }),
  ),
];
