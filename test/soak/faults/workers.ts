// Faults of worker processes, at any moment or inside a chosen phase.
import { setTimeout as sleep } from 'node:timers/promises';
import type { Random } from '../../flink/support/random.js';
import { PHASES, type Phase, RESTORE_PHASES } from '../probe.js';
import type { HeldCall, Member } from '../worker-pool.js';
import { AIM_TIMEOUT_MS, type Fault, firstWithin, LEASE_MS, type Scene } from './fault.js';
import { loseShard, wipe } from './redis.js';

/** In a restore, the worker that restores stands for the coordinator. */
const ROLES = ['the coordinator', 'another worker'] as const;
const SIGNALS = ['SIGKILL', 'SIGSTOP'] as const;
type Role = (typeof ROLES)[number];
type Signal = (typeof SIGNALS)[number];

/** Longer than a restore may be silent before another worker begins it again. */
const RESTORE_TAKEOVER_MS = 3600;

const isRestore = (phase: Phase | undefined): boolean => RESTORE_PHASES.some((each) => each === phase);
const isTakenByAll = (phase: Phase): boolean => ['prepare', 'upload', 'commit', 'relay'].includes(phase);

async function strike(scene: Scene, random: Random, signal: Signal, role: Role, victim?: Member, call?: HeldCall) {
  if (!victim) return call?.goOn();
  const count = (): void =>
    scene.count(`${signal} of ${role}`, `${victim.name}${call ? `, ${call.moment} a call` : ''}`, call?.phase);
  if (signal === 'SIGKILL') {
    count();
    await scene.pool.replace(victim, signal);
    return call?.goOn();
  }
  if (victim.child.kill('SIGSTOP')) count();
  call?.goOn();
  const isRestoring = isRestore(call?.phase) && victim === call?.member;
  const longMs = isRestoring ? RESTORE_TAKEOVER_MS : LEASE_MS + random.int(200, 900);
  await sleep(random.chance(isRestoring ? 0.5 : 0.8) ? longMs : random.int(100, LEASE_MS));
  victim.child.kill('SIGCONT');
}

/** Holds one call of a phase, which the seed picks from among the next few that `accepts`. */
async function holdCall(scene: Scene, random: Random, phase: Phase, accepts: (member: Member) => boolean = () => true) {
  if (phase === 'relay' && scene.shards === 1) return undefined;
  const moment = random.pick(['before', 'after']);
  // A restore happens once, so no more calls may be passed over than it is sure to make.
  let toPass = random.int(0, phase === 'restore-check' ? 1 : scene.shards - 1);
  let stop = (): void => {};
  const held = await firstWithin<HeldCall>(AIM_TIMEOUT_MS, (found) => {
    stop = scene.pool.watch([phase], (call) => {
      if (call.moment !== moment || !accepts(call.member) || toPass-- !== 0) call.goOn();
      else found(call);
    });
  });
  stop();
  return held;
}

/** Runs `inject`, and for a phase of a restore also the loss that leads to one. */
function during(phase: Phase, name: string, isLoss: boolean, inject: Fault['inject']): Fault {
  const losesData = isLoss || isRestore(phase);
  return {
    name: `${name} in ${phase}`,
    severity: losesData ? 'data-loss' : 'mild',
    targets: losesData ? ['workers', 'redis'] : ['workers'],
    inject(scene, random) {
      const lose = random.pick([wipe, loseShard]);
      return Promise.all([inject(scene, random), isRestore(phase) && lose(scene, random)]);
    },
  };
}

function signalIn(phase: Phase, signal: Signal, role: Role): Fault {
  return during(phase, `${signal} of ${role}`, false, async (scene, random) => {
    const { pool } = scene;
    const hasRole = (member: Member): boolean =>
      pool.coordinator !== undefined && (member === pool.coordinator) === (role === 'the coordinator');
    const call = await holdCall(scene, random, phase, isTakenByAll(phase) ? hasRole : undefined);
    if (!call) return;
    const others = pool.joined.filter((member) => member !== call.member);
    const victim = isTakenByAll(phase) || role === 'the coordinator' ? call.member : random.pick(others);
    await strike(scene, random, signal, role, victim, call);
  });
}

/** The held call goes on at once, or only when the others have had time to restore. */
function lossIn(phase: Phase): Fault {
  return during(phase, 'Redis loses data', true, async (scene, random) => {
    const call = await holdCall(scene, random, phase);
    if (!call) return;
    await random.pick([wipe, loseShard])(scene, random, phase);
    await sleep(random.pick([0, 1000]));
    call.goOn();
  });
}

function signalAnyTime(signal: Signal, role: Role): Fault {
  return {
    name: `${signal} of ${role}`,
    targets: ['workers'],
    inject(scene, random) {
      const { coordinator, joined } = scene.pool;
      const others = joined.filter((member) => member !== coordinator);
      return strike(scene, random, signal, role, role === 'the coordinator' ? coordinator : random.pick(others));
    },
  };
}

const killAll: Fault = {
  name: 'SIGKILL of all workers',
  targets: ['workers'],
  async inject({ pool, count }) {
    count(this.name, '');
    await Promise.all([...pool.working].map((member) => pool.replace(member, 'SIGKILL')));
  },
};

const stopOne: Fault = {
  name: 'A worker stops and another joins',
  targets: ['workers'],
  async inject({ pool, count }, random) {
    const member = random.pick(pool.joined);
    count(this.name, member.name);
    await pool.replace(member, 'SIGTERM');
  },
};

/** Messages cross between shards that are cut and shards that are not, and then that very checkpoint is restored. */
const slowCut: Fault = {
  name: 'A cut reaches the shards far apart',
  severity: 'data-loss',
  targets: ['workers', 'redis'],
  async inject(scene, random) {
    if (scene.shards === 1) return;
    let delayed = 0;
    let stop = (): void => {};
    const release = await firstWithin<HeldCall>(AIM_TIMEOUT_MS, (found) => {
      stop = scene.pool.watch(['cut', 'release'], (call) => {
        if (call.phase === 'cut' && call.moment === 'before')
          setTimeout(call.goOn, 200 * (1 + (delayed++ % scene.shards)));
        else if (call.phase === 'release' && call.moment === 'after' && delayed >= scene.shards) found(call);
        else call.goOn();
      });
    });
    stop();
    if (!release) return;
    scene.count(this.name, `${delayed} calls delayed`);
    await wipe(scene, random);
    release.goOn();
  },
};

export const workerFaults: Fault[] = [
  ...SIGNALS.flatMap((signal) =>
    ROLES.flatMap((role) => [signalAnyTime(signal, role), ...PHASES.map((phase) => signalIn(phase, signal, role))]),
  ),
  ...PHASES.map(lossIn),
  killAll,
  stopOne,
  stopOne,
  slowCut,
  slowCut,
];
