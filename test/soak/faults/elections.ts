// Failovers that Redis starts itself. The suite only silences a master, and sends no FAILOVER command.
import { setTimeout as sleep } from 'node:timers/promises';
import type { TestRedis } from '../../support/redis.js';
import { caughtUp, infoField } from '../../support/replication.js';
import { until } from '../../support/until.js';
import type { Election } from '../coverage.js';
import type { Fault } from './fault.js';
import { pickShard } from './redis.js';

/** How long a master may be silent during such a fault. At other times it is too long for any pause to cause an election. */
const FAILURE_TIMEOUT_MS = 800;

function election(
  name: string,
  proves: Election,
  silence: (master: TestRedis) => unknown,
  revive: (master: TestRedis) => unknown,
): Fault {
  return {
    name,
    proves,
    targets: ['redis'],
    layouts: ['sentinel', 'cluster'],
    // Replication is asynchronous, and a master that comes back takes writes until it hears of its successor.
    severity: 'data-loss',
    async inject(scene, random) {
      const { layout } = scene;
      const { record, master } = await pickShard(scene, random);
      const replica = await caughtUp(master, layout.nodes);
      await layout.setFailureTimeout!(FAILURE_TIMEOUT_MS);
      await silence(master);
      const since = performance.now();
      await until(async () => (await infoField(replica, 'role')) === 'master', 'Redis to elect the replica');
      const tookMs = Math.round(performance.now() - since);
      scene.count(name, `${record} from port ${master.port} to ${replica.port} in ${tookMs} ms`);
      scene.reached(proves);
      // The old master comes back before the workers have found the new one, or after.
      await sleep(random.pick([0, 1000]));
      scene.hasTwoMasters = true;
      await revive(master);
      // Before the timeout is raised, since a Cluster takes twice that long to trust a master that it has suspected.
      await layout.settled();
      await layout.setFailureTimeout!();
      await layout.settled();
      scene.hasTwoMasters = false;
    },
  };
}

export const electionFaults: Fault[] = [
  election(
    'Redis elects a master after one is killed',
    'elections after a kill',
    (master) => master.kill(),
    (master) => master.restart(),
  ),
  election(
    'Redis elects a master while one is paused',
    'elections after a pause',
    (master) => process.kill(master.pid, 'SIGSTOP'),
    (master) => process.kill(master.pid, 'SIGCONT'),
  ),
];
