import { within } from '../../base/async/signal.js';
import { Uploader } from '../../checkpoint/uploader.js';
import { inspect } from '../../storage/redis/record.js';
import { Coordinator } from '../coordinator/coordinator.js';
import { Control } from '../scope/control.js';
import type { SessionScope } from '../scope/scope.js';
import { TurnLoop } from '../tasks/turn-loop.js';
import { answerQuestions } from './answer-questions.js';
import { takePartInCheckpoints } from './checkpoint-part.js';
import { Observer } from './observer.js';
import { guardBacklog } from './overload.js';

/**
 * A worker's time as a member of one generation of the job. All that it holds in memory is only valid while its leases
 * are, so a session that is fenced is thrown away whole, and the worker begins another.
 */
export class Session {
  readonly control: Control;
  private readonly loop: TurnLoop;
  private readonly observer: Observer;
  private coordinator: Coordinator | undefined;

  constructor(
    private readonly scope: SessionScope,
    onBeat: () => void,
  ) {
    const { archive, session, generation, metrics } = scope;
    const onUploaded = (bytes: number): void => {
      metrics.uploadedBytes += bytes;
    };
    const uploader = archive && new Uploader({ archive, shards: scope.shards(), session, generation, onUploaded });
    this.control = new Control(scope, onBeat);
    this.loop = new TurnLoop(scope, this.control, uploader);
    this.observer = new Observer(scope, this.control, this.loop.engine);
    this.loop.start();
    this.observer.start();
    scope.supervise(this.control.run());
    scope.supervise(this.coordinateWhenChosen());
    scope.supervise(guardBacklog(scope, this.control));
    if (archive) scope.supervise(answerQuestions(scope, this.control, archive));
    if (uploader) {
      scope.supervise(takePartInCheckpoints(scope, this.control, this.loop, uploader, () => this.coordinator?.nudge()));
    }
  }

  /** Resolves when all input is processed and all output delivered. */
  async finished(): Promise<void> {
    const { control } = this;
    await control.polled.until(() => control.record.stage === 'finished');
    await within(5000, Promise.all([this.loop.leases.closed(false), this.coordinator?.checkpointer?.pruned()]));
  }

  /** Resolves with the savepoint's location when the job has been stopped with one. */
  async stopped(): Promise<string> {
    const { control } = this;
    await control.polled.until(() => control.record.halt === 'stopped');
    await within(5000, this.loop.leases.acknowledged());
    return JSON.parse((await inspect(control.link, ['stoppedWith'])).stoppedWith).location;
  }

  /** Hands everything over, and ends the session. The caller enforces `timeoutMs`; it is given here to be shared out. */
  async leave(timeoutMs: number): Promise<void> {
    const { control, loop, scope } = this;
    const isLast = !(await control.link.run('mark-leaving', { session: scope.session }));
    if (isLast && scope.abilities.all) await within(timeoutMs / 2, this.checkpointOnceMore());
    const published = this.observer.publishLast();
    loop.leases.handlerGraceMs = Math.min(loop.leases.handlerGraceMs, timeoutMs / 4);
    control.leaving = true;
    control.nudge();
    loop.leases.look();
    await loop.turned.until(() => loop.leases.isEmpty);
    await published;
    await control.link.run('renew', { session: scope.session, leaseMs: 0 });
  }

  /** Resolves once the readers and writers of an ended session are closed. */
  closed(): Promise<void> {
    return this.loop.leases.closed(true);
  }

  /** With no worker left to do it, output would wait in Redis, and the latest state be in no checkpoint. */
  private async checkpointOnceMore(): Promise<void> {
    const { control, loop, scope } = this;
    control.draining = true;
    await this.nextPoll();
    const records = await control.shards.each((link) => inspect(link, ['changes', 'checkpointed']));
    if (scope.archive && records.some(({ changes, checkpointed }) => changes !== checkpointed)) {
      const answers = await control.shards.each((link) => link.run('want-checkpoint', { isPromised: false }));
      const epoch = Math.max(...answers.map(({ epoch }) => epoch));
      this.coordinator?.nudge();
      await control.polled.until(() => control.released.id > epoch || control.workers > 1);
    }
    await control.polled.until(() => loop.leases.sinksCaughtUp || control.workers > 1);
    await this.coordinator?.checkpointer?.pruned();
  }

  /** A poll that was under way may be out of date, so it takes two. */
  private async nextPoll(): Promise<void> {
    for (let polls = 0; polls < 2; polls++) {
      this.control.nudge();
      await this.control.polled.next();
    }
  }

  private async coordinateWhenChosen(): Promise<never> {
    const { control } = this;
    for (;;) {
      await control.polled.next();
      if (!control.isCoordinator || control.leaving) continue;
      this.coordinator = new Coordinator(this.scope, control);
      await this.coordinator.run();
      this.coordinator = undefined;
    }
  }
}
