// Faults that give a shard another master.
import { setTimeout as sleep } from 'node:timers/promises';
import { deferred } from '../../../src/deferred.js';
import { caughtUp, infoField } from '../../support/replication.js';
import { until } from '../../support/until.js';
import type { Fault } from './fault.js';
import { changes, onMaster, writesTo } from './redis.js';

const losingFailover = onMaster('Failover loses acknowledged writes', async ({ record, master }, scene, random) => {
  let hasLost = false;
  const losing = async (): Promise<void> => {
    hasLost = await changes(writesTo(master, record));
    await sleep(random.pick([0, 50, 700]));
  };
  scene.mayLoseData();
  await scene.layout.failover!(record, { losing, kill: true });
  await master.restart();
  return hasLost;
});

const plannedFailover = onMaster('Planned failover', async ({ record, master }, scene) => {
  // A Cluster's master stops taking writes before it hands over, but one under Sentinel does not.
  if (!scene.layout.moveSlot) scene.mayLoseData();
  return (await scene.layout.failover!(record)) !== master;
});

const twoMasters = onMaster('Failover while the old master takes writes', async ({ record, master }, scene, random) => {
  const { layout, crew } = scene;
  const heir = await caughtUp(master, layout.nodes);
  const isolated = deferred<() => Promise<unknown>>();
  scene.mayLoseData();
  const losing = async (): Promise<void> => isolated.resolve(await layout.isolate!(master, heir));
  const overlap = async (): Promise<boolean> => {
    const mend = await isolated.promise;
    await until(async () => (await infoField(heir, 'role')) === 'master', 'the replica to take over');
    const before = await writesTo(master, record)();
    await sleep(random.int(100, 600));
    // A worker that starts now may find the new master, while the others go on with the old one.
    await crew.replace(random.pick(crew.joined), 'SIGKILL');
    await sleep(random.int(800, 2500));
    const hasTakenWrites = (await writesTo(master, record)().catch(() => before)) !== before;
    await mend();
    return hasTakenWrites;
  };
  return (await Promise.all([overlap(), layout.failover!(record, { losing })]))[0];
});

const slotMove = onMaster('A slot moves', async ({ record, master }, { layout }, random) => {
  const to = random.pick((await layout.masters()).filter((other) => other !== master));
  return (await layout.moveSlot!(record, { to, midway: () => sleep(random.int(0, 1000)) })) !== master;
});

const layouts = ['sentinel', 'cluster'] as const;

export const topologyFaults: Fault[] = [
  { ...losingFailover, layouts },
  { ...losingFailover, layouts },
  { ...plannedFailover, layouts },
  { ...twoMasters, layouts, targets: ['redis', 'workers'] },
  { ...slotMove, layouts: ['cluster'] },
  { ...slotMove, layouts: ['cluster'] },
];
