import { inspect } from 'node:util';
import type { Actor, Sender, SideOutput } from '../actors/context.js';
import { type Count, type Counter, type Counts, countOf, type LabelValues } from '../actors/counter.js';
import { MissingHandlerError } from '../actors/missing-code.js';
import { LATE_OUTPUT, MAIN_OUTPUT, type Operator, type OperatorContext, type Program } from '../actors/operator.js';
import { address, senderFor } from '../actors/sender.js';
import { messageOf, show } from '../base/describe.js';
import { leastBytes } from '../base/encoding/least-bytes.js';
import { type Copier, storableOrText } from '../base/encoding/storable.js';
import { TerminalError } from '../base/errors.js';
import { MAX_FAN_OUT, MAX_FAN_OUT_BYTES } from '../base/limits.js';
import type { HandlerLog, LogLevel, WriteHandlerLog } from '../base/log/entry.js';
import { checkOptions } from '../base/settings.js';
import type { Failure } from '../dispatcher/dead-letter.js';
import type { Outlet, RecordMetadata } from '../dispatcher/flow.js';
import { FullMessage, type Message, type Request } from '../dispatcher/frame.js';
import { type Key, toKey } from '../dispatcher/key-group.js';
import { type KeyOrder, keyOrderTo } from '../dispatcher/key-order.js';
import { descend, type Lineage, messageIdOf } from '../dispatcher/lineage.js';
import { checkDelayedName, type MessageOptions, requestOf } from '../dispatcher/request.js';
import type { StateFields, StateOf } from '../state/fields.js';
import { checkHandles, type Handles } from '../state/handles.js';
import { isEngineSlot } from '../state/layout.js';
import { migrate } from '../state/migration.js';
import type { StateView } from '../state/view.js';
import { type Schedule, type Timers, toStoredTimer } from '../timers/schedule.js';
import type { StoredTimer } from '../timers/timer-set.js';
import { cancelAll } from './delayed-messages.js';
import type { KeyCell } from './key-cell.js';

/** The approximate size of a stored timer, without its name. */
const TIMER_BYTES = 24;

/** What the engine's driver supplies for `ctx.services` and `ctx.log`. */
export interface HandlerResources {
  readonly services: object | undefined;
  readonly log: WriteHandlerLog;
}

/** What all attempts of an engine share. */
export interface AttemptScope {
  readonly program: Program;
  readonly instance: string;
  readonly format: number;
  readonly copier: Copier;
  readonly counts: Counts;
  readonly forHandlers?: HandlerResources;
  now(): number;
}

type Effect =
  | { kind: 'timer'; name: string; timer: StoredTimer | undefined }
  | { kind: 'emit'; outlet: Outlet; record: unknown; time: number | undefined }
  | { kind: 'send'; message: Message }
  | { kind: 'order'; message: Message }
  | { kind: 'clear' }
  | { kind: 'late' }
  | { kind: 'dead-letter'; failure: Failure };

/** One try at one message or timer: the `ctx` of a handler. It collects effects, and applies them only on success. */
export class Attempt implements OperatorContext {
  readonly key: string;
  private open = true;
  private view: StateView | undefined;
  private handles: Handles | undefined;
  private effects: Effect[] | undefined;
  private aborter: AbortController | undefined;
  private sentBytes = 0;
  private counts: Count[] | undefined;

  constructor(
    private readonly scope: AttemptScope,
    private readonly cell: KeyCell,
    private readonly lineage: Lineage & Pick<Message, 'enteredAt'>,
    /** The attempt's processing time. If undefined, the clock is read when the time is first needed. */
    private time: number | undefined,
    readonly eventTime: number | undefined,
    readonly watermark: number,
    readonly attempt: number,
  ) {
    this.key = cell.key;
  }

  get now(): number {
    this.time ??= this.scope.now();
    return this.time;
  }

  get state(): StateOf<StateFields> {
    if (!this.view) {
      const { runtime } = this.cell.host;
      this.view = new runtime.View(this, this.cell);
      // Only built-in operators have raw state.
      if (!runtime.hasRawState) this.handles = this.view.$handles();
    }
    return (this.handles ?? this.view) as unknown as StateOf<StateFields>;
  }

  get broadcast(): unknown {
    const { group, runtime } = this.cell.host;
    const broadcastHost = runtime.operator.broadcast && group.operators.get(runtime.operator.broadcast.id);
    if (!broadcastHost) return undefined;
    const cell = broadcastHost.cellOf('')!;
    cell.expire(this.now);
    if (cell.hasOtherVersions) {
      migrate(cell);
      if (!cell.touched) group.touch(cell);
    }
    const checkWritable = (): never => {
      throw new TerminalError(
        `The broadcast state of '${runtime.operator.id}' can only be changed by its broadcast handler.`,
      );
    };
    const view = new broadcastHost.runtime.View({ checkOpen: () => this.checkOpen(), checkWritable }, cell);
    return Object.freeze(view.$handles());
  }

  get timers(): Timers {
    return {
      set: (name, schedule) => this.schedule(name, schedule),
      cancel: (name) => {
        this.checkFanOut();
        this.add({ kind: 'timer', name, timer: undefined });
      },
    };
  }

  get messageId(): string {
    return messageIdOf(this.scope.instance, this.lineage);
  }

  get signal(): AbortSignal {
    this.aborter ??= new AbortController();
    return this.aborter.signal;
  }

  get services(): unknown {
    const services = this.scope.forHandlers?.services;
    if (services) return services;
    throw new Error(
      `A handler of '${this.cell.layout.operator}' has read ctx.services, but there are none: declare them in its services, and give them to start() or testJob().`,
    );
  }

  /** It stays usable once the attempt is closed, so that a handler which has timed out can still say what it saw. */
  get log(): HandlerLog {
    const { id, handlers } = this.cell.host.runtime.operator;
    const { program, forHandlers } = this.scope;
    const origin = { job: program.name, [handlers ? 'actor' : 'step']: id, key: this.key, messageId: this.messageId };
    const at = (level: LogLevel) => (message: string, fields?: object) =>
      forHandlers?.log(level, message, fields, origin);
    return { debug: at('debug'), info: at('info'), warn: at('warn'), error: at('error') };
  }

  send<H>(actor: Actor<StateFields, H>, key: Key, options?: SendOptions): Sender<H, void> {
    const target = this.targetOf(actor, 'ctx.send()');
    const delayed = options === undefined ? undefined : delayedRequestOf(options, this.now);
    return senderFor((input, value) => {
      this.checkFanOut();
      const to = address(target, key, input, value, this.scope.copier);
      const origin = descend(this.lineage.origin, -2 - (this.effects?.length ?? 0));
      const { eventTime, lineage, now } = this;
      const isOwn = delayed && to.key === this.key && target.id === this.cell.layout.operator;
      const request: Request | undefined = isOwn ? { ...delayed, isOwn } : delayed;
      // Actors may message each other for ever, so each message's latency is measured from its own sending.
      const message = new FullMessage(
        to.route,
        to.key,
        to.value,
        eventTime,
        undefined,
        origin,
        lineage.sequence,
        request,
        now,
      );
      this.add({ kind: 'send', message });
      this.sentBytes += this.scope.copier.bytes;
    });
  }

  cancelDelayed(actor: Actor, key: Key, name: string): void {
    const { id } = this.targetOf(actor, 'ctx.cancelDelayed()');
    this.order(id, toKey(key), ['cancel', asInvalidDelay(() => checkDelayedName(name))]);
  }

  clear(): void {
    this.checkFanOut();
    this.add({ kind: 'clear' });
    for (const draft of Object.values(this.state as unknown as Handles)) draft.clear();
    // Delayed messages that the key has sent to itself may still be in the mailbox. This order follows them there.
    const { operator } = this.cell.host.runtime;
    if (operator.handlers && this.scope.format >= 2) this.order(operator.id, this.key, ['cancel-own']);
  }

  emit(record: unknown): void {
    this.checkFanOut();
    this.emitAt(record, this.eventTime);
  }

  emitTo<T>(output: SideOutput<T>, record: T): void {
    if (typeof output?.name !== 'string') {
      throw new TerminalError(`ctx.emitTo takes an output made by sideOutput(), not ${show(output)}.`);
    }
    this.checkFanOut();
    this.emitAt(record, this.eventTime, output.name);
  }

  emitAt(record: unknown, time: number | undefined, output: string = MAIN_OUTPUT): void {
    this.checkOpen();
    const outlet = this.cell.host.runtime.placement.outlets.get(output);
    if (!outlet) return;
    this.add({ kind: 'emit', outlet, record: this.copy(record, 'The emitted record'), time });
    this.sentBytes += this.scope.copier.bytes;
  }

  count(counter: Counter, amount = 1, labels?: LabelValues<string>): void {
    this.checkOpen();
    // Counts are kept apart from `effects`, whose length goes into message ids: adding a counter must not change those.
    this.counts ??= [];
    this.counts.push(countOf(counter, amount, labels));
  }

  late(record: unknown): void {
    this.emitAt(record, this.eventTime, LATE_OUTPUT);
    this.add({ kind: 'late' });
  }

  deadLetter(value: unknown, error: unknown): void {
    const { operator } = this.cell.layout;
    const failure = { operator, key: this.key, value: storableOrText(value), time: this.eventTime, error };
    this.add({ kind: 'dead-letter', failure });
  }

  timerAt(name: string): number | undefined {
    return this.cell.hasTimers ? this.cell.timers.find(name)?.value[0] : undefined;
  }

  setTimer(name: string, at: number, eventTime: boolean): void {
    this.add({ kind: 'timer', name, timer: [at, eventTime] });
  }

  copy<T>(value: T, what: string): T {
    return this.scope.copier.copy(value, what);
  }

  memo<T>(make: () => T): T {
    this.cell.memo ??= make();
    return this.cell.memo as T;
  }

  /** `console.log(ctx)` would otherwise print the engine. */
  [inspect.custom](): object {
    const { key, state, now, eventTime, watermark, messageId, attempt } = this;
    return { key, state, now, eventTime, watermark, messageId, attempt };
  }

  checkOpen(): void {
    if (this.open) return;
    throw new Error(
      `The ctx of '${this.cell.layout.operator}' for the key ${show(this.key)} was used after its handler had returned or timed out. Await all work inside the handler.`,
    );
  }

  checkWritable(): void {
    this.checkOpen();
  }

  /**
   * A rough check before values are copied: one large value added a million times takes no memory until each is copied.
   * `checkGrowth` makes the exact check afterwards.
   */
  checkSize(values: unknown[]): void {
    const { maxKeyStateBytes } = this.scope.program;
    const farOver = 2 * Math.max(maxKeyStateBytes, this.cell.bytes);
    if (leastBytes(values, farOver) <= farOver) return;
    throw new TerminalError(
      `The state of '${this.cell.layout.operator}' for the key ${show(this.key)} would be far over the limit of ${maxKeyStateBytes} bytes: keep less, or spread it over more keys.`,
      { code: 'state-too-large' },
    );
  }

  /**
   * Closes the attempt, validates and copies what it wrote, and returns that size in bytes. If it throws, the attempt
   * fails.
   */
  prepare(): number {
    this.open = false;
    if (this.scope.format < 2) this.checkFormat1();
    if (this.handles) checkHandles(this.handles, this.view!.$draft);
    let bytes = 0;
    for (let draft = this.view?.$draft; draft; draft = draft.previous) bytes += draft.prepare(this.scope.copier);
    if (this.cell.bytes + bytes > this.scope.program.maxKeyStateBytes) this.checkGrowth();
    return bytes;
  }

  /** Applies the attempt's writes to the cell, and its other effects to the timers and the outbox. */
  apply(now: number): void {
    for (let draft = this.view?.$draft; draft; draft = draft.previous) draft.apply(now);
    if (this.counts) for (const count of this.counts) this.scope.counts.add(count);
    if (!this.effects) return;
    const { cell } = this;
    const { flow } = cell.host.group;
    let metadata: RecordMetadata | undefined;
    for (const effect of this.effects) {
      switch (effect.kind) {
        case 'timer':
          if (effect.timer) cell.timers.set(effect.name, effect.timer);
          else if (cell.hasTimers) cell.timers.cancel(effect.name);
          break;
        case 'emit':
          metadata ??= this.outputMetadata();
          metadata.time = effect.time;
          cell.host.runtime.metrics.emitted++;
          flow.push(effect.outlet, effect.record, metadata);
          break;
        case 'send':
          cell.host.runtime.metrics.sendsTo.add(effect.message.route.operator);
          flow.outbox.post(effect.message);
          break;
        case 'order':
          flow.outbox.post(effect.message);
          break;
        case 'clear':
          this.clearUndeclared();
          break;
        case 'late':
          cell.host.runtime.metrics.late++;
          cell.host.group.position.lateRecords++;
          break;
        case 'dead-letter':
          flow.outbox.deadLetter(effect.failure);
      }
    }
  }

  discard(): void {
    this.open = false;
    this.cell.memo = undefined;
  }

  abort(reason: Error): void {
    this.discard();
    this.aborter ??= new AbortController();
    this.aborter.abort(reason);
  }

  private targetOf(actor: Actor, caller: string): Operator {
    const target = this.scope.program.operators.get(actor?.name)?.operator;
    if (target?.handlers) return target;
    const message =
      actor?.kind === 'actor'
        ? `The job '${this.scope.program.name}' has no actor ${show(actor.name)}: add it to the job's actors.`
        : `${caller} takes an actor made by actor(), not ${show(actor)}.`;
    throw new TerminalError(message, { code: 'unknown-actor' });
  }

  private order(operator: string, key: string, order: KeyOrder): void {
    this.checkFanOut();
    const { origin, sequence } = this.lineage;
    const rest = { time: undefined, watermark: undefined, origin, sequence, request: {} };
    this.add({ kind: 'order', message: { ...keyOrderTo(operator, key, order), ...rest } });
  }

  /** The part of `clear` that no draft does: timers, delayed messages, and state that this code does not declare. */
  private clearUndeclared(): void {
    const { cell } = this;
    const { layout } = cell;
    cancelAll(cell);
    cell.clearTimers();
    for (let slot = 0; slot < cell.slots.length; slot++) {
      if (!isEngineSlot(layout, slot) && !layout.declared.some((each) => each.slot === slot)) cell.clearSlot(slot);
    }
  }

  /** Makes the key wait for the job to move to format 2, if a worker of format 1 would mishandle one of the effects. */
  private checkFormat1(): void {
    const isNew = (effect: Effect): boolean =>
      effect.kind === 'order' ||
      (effect.kind === 'send' && effect.message.request?.name !== undefined) ||
      (effect.kind === 'timer' && effect.timer?.[5] !== undefined);
    if (!this.effects?.some(isNew)) return;
    const message = `Cron timers and named delayed messages need format 2, but the job '${this.scope.program.name}' still has workers of format 1: upgrade them.`;
    throw new MissingHandlerError(message, 'unknown-handler', '$format-2');
  }

  private checkFanOut(): void {
    const count = this.effects?.length ?? 0;
    if (count < MAX_FAN_OUT && this.sentBytes <= MAX_FAN_OUT_BYTES) return;
    const limit = count < MAX_FAN_OUT ? `${MAX_FAN_OUT_BYTES} bytes` : `${MAX_FAN_OUT} records, messages and timers`;
    throw new TerminalError(
      `The handler of '${this.cell.layout.operator}' went past the limit of ${limit} in one attempt: send a part, and a message to this key for the rest.`,
      { code: 'fan-out' },
    );
  }

  /** Only net growth is refused, so a key that is at its limit may still read, replace and delete. */
  private checkGrowth(): void {
    const { cell } = this;
    if (cell.host.runtime.hasRawState) return;
    let growth = 0;
    for (let draft = this.view?.$draft; draft; draft = draft.previous) growth += draft.growth();
    for (const effect of this.effects ?? []) {
      if (effect.kind !== 'timer' || (effect.timer === undefined) === (this.timerAt(effect.name) === undefined))
        continue;
      growth += (effect.timer ? 1 : -1) * (TIMER_BYTES + effect.name.length);
    }
    if (growth > 0) cell.checkRoom(growth, this.scope.program.maxKeyStateBytes);
  }

  private schedule(name: string, schedule: Schedule): void {
    this.checkFanOut();
    const { operator, placement } = this.cell.host.runtime;
    const timer = toStoredTimer(name, schedule, this.now, descend(this.lineage.origin, this.lineage.sequence | 0));
    const refuse = (reason: string): never => {
      const message = `The timer ${show(name)} could never fire: '${operator.id}' ${reason}.`;
      throw new TerminalError(message, { code: 'invalid-timer' });
    };
    if (!operator.onTimer) refuse('has no onTimer');
    if (timer[1] && !(timer[0] === Infinity ? placement.fed : placement.timed)) {
      refuse('is not fed by a source with eventTime');
    }
    this.add({ kind: 'timer', name, timer });
  }

  private add(effect: Effect): void {
    this.checkOpen();
    if (this.effects) this.effects.push(effect);
    else this.effects = [effect];
  }

  private outputMetadata(): RecordMetadata {
    return {
      producer: this.cell.layout.operator,
      part: this.key,
      isKey: true,
      time: undefined,
      watermark: undefined,
      enteredAt: this.lineage.enteredAt ?? this.now,
      origin: descend(this.lineage.origin, -1),
      sequence: this.lineage.sequence,
      branches: 0,
      place: () => `output of the key ${show(this.key)}`,
    };
  }
}

type SendOptions = Pick<MessageOptions, 'delay' | 'name'>;

function delayedRequestOf(options: SendOptions, now: number): Request | undefined {
  return asInvalidDelay(() => {
    checkOptions(options, 'ctx.send()', ['delay', 'name']);
    return requestOf(options, undefined, now);
  });
}

function asInvalidDelay<T>(check: () => T): T {
  try {
    return check();
  } catch (error) {
    throw new TerminalError(messageOf(error), { code: 'invalid-delay' });
  }
}
