// The actors that the bank workload adds. They share their code, and differ in their options.
import { actor, type Context, type HandlerFailure, map, TerminalError, type Timer, typed, value } from 'keyloom';
import {
  ATTEMPTS,
  JOB_RATE,
  KEY_RATE,
  LINGERING,
  MAX_WAITING_BYTES,
  REFUNDS,
  refundId,
  type Service,
  type ServiceLine,
  type Task,
  type Trouble,
  taskId,
  timerId,
} from './workload.js';

const TICK_MS = 300;
/** However soon or late the erasure comes, some of these are still to be delivered. */
const DELAYS_MS = [500, 1000, 2000, 4000, 8000, 16_000, 3_600_000];

/** Read before the worker's clock is set wrong. */
const trueNow = Date.now;

const state = { lines: value(0), troubles: map<string, Trouble>() };
type Ctx = Context<typeof state, ServiceLine>;

function write(ctx: Ctx, actor: Service, id: string, failure?: ServiceLine['failure']): void {
  const line = ctx.state.lines.update((before) => before + 1);
  ctx.emit({ actor, key: ctx.key, line, id, now: ctx.now, trueNow: trueNow(), ...(failure && { failure }) });
}

/** Only a try that is meant to time out is asynchronous, so no fault can make another one fail. */
function suffer(ctx: Ctx, trouble: Trouble | undefined): Promise<never> | undefined {
  if (!trouble || (trouble === 'throws once' && ctx.attempt > 1)) return undefined;
  ctx.timers.set('timer of a failed try', { after: 1 });
  ctx.send(payment, REFUNDS).note('message of a failed try');
  if (trouble === 'hangs') return new Promise(() => {});
  throw new (trouble === 'refuses' ? TerminalError : Error)('This try must leave no trace.');
}

function perform(ctx: Ctx, task: Task): Promise<never> | undefined {
  const id = taskId(task);
  write(ctx, task.actor, id);
  if (task.lingers) {
    ctx.timers.set(LINGERING, { every: TICK_MS });
    for (const delay of DELAYS_MS) ctx.send(payment, ctx.key, { delay }).note(LINGERING);
  }
  if (task.timerMs === undefined) return suffer(ctx, task.trouble);
  ctx.timers.set(timerId(id), { after: task.timerMs });
  if (task.trouble) ctx.state.troubles.set(timerId(id), task.trouble);
  return undefined;
}

const codeOf = (name: Service) => ({
  state,
  emits: typed<ServiceLine>(),
  handlers: { perform, note: (ctx: Ctx, id: string): void => write(ctx, name, id) },
  onTimer(ctx: Ctx, timer: Timer): Promise<never> | undefined {
    const trouble = ctx.state.troubles.get(timer.name);
    ctx.state.troubles.delete(timer.name);
    write(ctx, name, timer.name);
    return suffer(ctx, trouble);
  },
});

function compensate(ctx: Ctx, { timer, input, error, attempts }: HandlerFailure): void {
  const id = timer?.name ?? taskId(input as Task);
  ctx.state.troubles.delete(id);
  write(ctx, 'payment', id, { error: error.name, attempts });
  ctx.send(payment, REFUNDS).note(refundId(id));
}

export const payment = actor('payment', {
  ...codeOf('payment'),
  timeout: 100,
  retry: { attempts: ATTEMPTS, delay: 30 },
  onFailure: compensate,
});

export const SERVICE_ACTORS = {
  payment,
  mailer: actor('mailer', { ...codeOf('mailer'), rateLimit: KEY_RATE }),
  gateway: actor('gateway', { ...codeOf('gateway'), jobRateLimit: JOB_RATE }),
  inbox: actor('inbox', { ...codeOf('inbox'), maxWaitingBytes: MAX_WAITING_BYTES }),
};
