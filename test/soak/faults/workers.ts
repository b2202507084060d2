// Faults of worker processes, at any moment or inside a chosen step.
import { setTimeout as sleep } from 'node:timers/promises';
import type { Random } from '../../flink/support/random.js';
import { RESTORE_STEPS, STEPS, type Step } from '../probe.js';
import type { HeldCall, Member } from '../worker-pool.js';
import { type Fault, firstWithin, LEASE_MS, PATIENCE_MS, type Scene } from './fault.js';
import { loseShard, wipe } from './redis.js';

/** In a restore, the worker that restores stands for the coordinator. */
const ROLES = ['the coordinator', 'another worker'] as const;
const SIGNALS = ['SIGKILL', 'SIGSTOP'] as const;
type Role = (typeof ROLES)[number];
type Signal = (typeof SIGNALS)[number];

/** Longer than a restore may be silent before another worker begins it again. */
const RESTORE_TAKEOVER_MS = 3600;

const isRestore = (step: Step | undefined): boolean => RESTORE_STEPS.some((each) => each === step);
const isTakenByAll = (step: Step): boolean => ['prepare', 'upload', 'commit', 'relay'].includes(step);

async function strike(scene: Scene, random: Random, signal: Signal, role: Role, victim?: Member, call?: HeldCall) {
  if (!victim) return call?.goOn();
  const count = (): void =>
    scene.count(`${signal} of ${role}`, `${victim.name}${call ? `, ${call.moment} a call` : ''}`, call?.step);
  if (signal === 'SIGKILL') {
    count();
    await scene.crew.replace(victim, signal);
    return call?.goOn();
  }
  if (victim.child.kill('SIGSTOP')) count();
  call?.goOn();
  const isRestoring = isRestore(call?.step) && victim === call?.member;
  const longMs = isRestoring ? RESTORE_TAKEOVER_MS : LEASE_MS + random.int(200, 900);
  await sleep(random.chance(isRestoring ? 0.5 : 0.8) ? longMs : random.int(100, LEASE_MS));
  victim.child.kill('SIGCONT');
}

/** Holds one call of a step, which the seed picks from among the next few that `accepts`. */
async function holdCall(scene: Scene, random: Random, step: Step, accepts: (member: Member) => boolean = () => true) {
  if (step === 'relay' && scene.shards === 1) return undefined;
  const moment = random.pick(['before', 'after']);
  // A restore happens once, so no more calls may be passed over than it is sure to make.
  let toPass = random.int(0, step === 'restore-check' ? 1 : scene.shards - 1);
  let stop = (): void => {};
  const held = await firstWithin<HeldCall>(PATIENCE_MS, (found) => {
    stop = scene.crew.watch([step], (call) => {
      if (call.moment !== moment || !accepts(call.member) || toPass-- !== 0) call.goOn();
      else found(call);
    });
  });
  stop();
  return held;
}

/** Runs `inject`, and for a step of a restore also the loss that leads to one. */
function during(step: Step, name: string, isLoss: boolean, inject: Fault['inject']): Fault {
  const losesData = isLoss || isRestore(step);
  return {
    name: `${name} in ${step}`,
    severity: losesData ? 'data-loss' : 'mild',
    targets: losesData ? ['workers', 'redis'] : ['workers'],
    inject(scene, random) {
      const lose = random.pick([wipe, loseShard]);
      return Promise.all([inject(scene, random), isRestore(step) && lose(scene, random)]);
    },
  };
}

function signalIn(step: Step, signal: Signal, role: Role): Fault {
  return during(step, `${signal} of ${role}`, false, async (scene, random) => {
    const { crew } = scene;
    const hasRole = (member: Member): boolean =>
      crew.coordinator !== undefined && (member === crew.coordinator) === (role === 'the coordinator');
    const call = await holdCall(scene, random, step, isTakenByAll(step) ? hasRole : undefined);
    if (!call) return;
    const others = crew.joined.filter((member) => member !== call.member);
    const victim = isTakenByAll(step) || role === 'the coordinator' ? call.member : random.pick(others);
    await strike(scene, random, signal, role, victim, call);
  });
}

/** The held call goes on at once, or only when the others have had time to restore. */
function lossIn(step: Step): Fault {
  return during(step, 'Redis loses data', true, async (scene, random) => {
    const call = await holdCall(scene, random, step);
    if (!call) return;
    await random.pick([wipe, loseShard])(scene, random, step);
    await sleep(random.pick([0, 1000]));
    call.goOn();
  });
}

function signalAnyTime(signal: Signal, role: Role): Fault {
  return {
    name: `${signal} of ${role}`,
    targets: ['workers'],
    inject(scene, random) {
      const { coordinator, joined } = scene.crew;
      const others = joined.filter((member) => member !== coordinator);
      return strike(scene, random, signal, role, role === 'the coordinator' ? coordinator : random.pick(others));
    },
  };
}

const killAll: Fault = {
  name: 'SIGKILL of all workers',
  targets: ['workers'],
  async inject({ crew, count }) {
    count(this.name, '');
    await Promise.all([...crew.working].map((member) => crew.replace(member, 'SIGKILL')));
  },
};

const stopOne: Fault = {
  name: 'A worker stops and another joins',
  targets: ['workers'],
  async inject({ crew, count }, random) {
    const member = random.pick(crew.joined);
    count(this.name, member.name);
    await crew.replace(member, 'SIGTERM');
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
    const release = await firstWithin<HeldCall>(PATIENCE_MS, (found) => {
      stop = scene.crew.watch(['cut', 'release'], (call) => {
        if (call.step === 'cut' && call.moment === 'before')
          setTimeout(call.goOn, 200 * (1 + (delayed++ % scene.shards)));
        else if (call.step === 'release' && call.moment === 'after' && delayed >= scene.shards) found(call);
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
    ROLES.flatMap((role) => [signalAnyTime(signal, role), ...STEPS.map((step) => signalIn(step, signal, role))]),
  ),
  ...STEPS.map(lossIn),
  killAll,
  stopOne,
  stopOne,
  slowCut,
  slowCut,
];
