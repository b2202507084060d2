// Faults that give a shard another master.
import { setTimeout as sleep } from 'node:timers/promises';
import { deferred } from '../../../src/base/async/deferred.js';
import { caughtUp, infoField } from '../../support/replication.js';
import { until } from '../../support/until.js';
import { withholdNews } from '../probe.js';
import type { Fault } from './fault.js';
import { changes, onMaster, writesTo } from './redis.js';

const losingFailover = onMaster('Failover loses acknowledged writes', async ({ record, master }, scene, random) => {
  let hasLost = false;
  const losing = async (): Promise<void> => {
    hasLost = await changes(writesTo(master, record));
    await sleep(random.pick([0, 50, 700]));
  };
  await scene.layout.failover!(record, { losing, kill: true });
  await master.restart();
  return hasLost;
});

const plannedFailover = onMaster('Planned failover', async ({ record, master }, scene) => {
  return (await scene.layout.failover!(record)) !== master;
});

const twoMasters = onMaster('Failover while the old master takes writes', async ({ record, master }, scene, random) => {
  const { layout, pool } = scene;
  const heir = await caughtUp(master, layout.nodes);
  const isolated = deferred<() => Promise<unknown>>();
  // These stay with the old master, and may choose a coordinator there, while the others go to the new one.
  const first = random.int(0, 2);
  const unaware = [...pool.working, ...pool.working].slice(first, first + random.int(1, 2));
  const areClientsUnaware = random.chance(0.5);
  const setNews = (isWithheld: boolean): void => {
    for (const member of unaware) pool.order(member, { type: 'news', isWithheld });
    withholdNews(isWithheld && areClientsUnaware);
  };
  const losing = async (): Promise<void> => {
    setNews(true);
    isolated.resolve(await layout.isolate!(master, heir));
  };
  const overlap = async (): Promise<boolean> => {
    const mend = await isolated.promise;
    await until(async () => (await infoField(heir, 'role')) === 'master', 'the replica to take over');
    scene.hasTwoMasters = true;
    const hasTakenWrites = await changes(writesTo(master, record));
    await sleep(random.int(1000, 3500));
    await mend();
    setNews(false);
    scene.hasTwoMasters = false;
    return hasTakenWrites;
  };
  return (await Promise.all([overlap(), layout.failover!(record, { losing })]))[0];
});

const slotMove = onMaster('A slot moves', async ({ record, master }, { layout }, random) => {
  const to = random.pick((await layout.masters()).filter((other) => other !== master));
  return (await layout.moveSlot!(record, { to, midway: () => sleep(random.int(0, 1000)) })) !== master;
});

const WITH_REPLICAS = ['sentinel', 'cluster'] as const;

const frequent: Fault[] = [
  { ...losingFailover, layouts: WITH_REPLICAS, severity: 'data-loss' },
  { ...twoMasters, layouts: WITH_REPLICAS, severity: 'data-loss' },
  { ...slotMove, layouts: ['cluster'], severity: 'new-server' },
];

export const topologyFaults: Fault[] = [
  ...frequent,
  ...frequent,
  // A Cluster's master stops taking writes before it hands over, but one under Sentinel does not.
  { ...plannedFailover, layouts: ['cluster'], severity: 'new-server' },
  { ...plannedFailover, layouts: ['sentinel'], severity: 'data-loss' },
];
