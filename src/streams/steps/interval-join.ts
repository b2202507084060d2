import type { Operator, OperatorContext } from '../../actors/operator.js';
import { enterUserCode } from '../../base/crash-watch.js';
import { show } from '../../base/describe.js';
import { clone } from '../../base/encoding/storable.js';
import { SetupError, TerminalError } from '../../base/errors.js';
import { checkOptions } from '../../base/settings.js';
import { type Duration, signedMs } from '../../base/time/duration.js';
import { map, raw } from '../../state/fields.js';
import { checkSynchronous, ONE_ATTEMPT } from '../pure.js';
import { TimeIndex } from './time-index.js';

/** A pair matches when left + `lower` ≤ right ≤ left + `upper` in event time. Either bound may be negative. */
export interface JoinInterval {
  /** The least by which the right record may follow the left, such as `0` or `'-5m'`. */
  lower: Duration;
  /** The most by which it may follow. */
  upper: Duration;
  /** Leaves out pairs that are exactly `lower` apart. */
  lowerExclusive?: boolean;
  /** Leaves out pairs that are exactly `upper` apart. */
  upperExclusive?: boolean;
}

/** A record of either input of a join. */
export type EitherSide<L, R> = { side: 'left'; record: L } | { side: 'right'; record: R };

/** Makes the result of a pair. `times` has the event time of each record. */
export type PairJoiner<L, R, Out> = (left: L, right: R, times: { left: number; right: number }) => Out;

type Side = 'left' | 'right';
type Buffered = [time: number, record: unknown];

const SIDES = ['left', 'right'] as const;
const CLEAN_UP = 'clean-up';

/** Each side's records by serial number, so that buffering or dropping one writes only its page. */
const state = { left: raw(map<number, Buffered>()), right: raw(map<number, Buffered>()) };
type JoinContext = OperatorContext<typeof state>;

class Buffers {
  readonly left = new TimeIndex();
  readonly right = new TimeIndex();
  nextSerial = 0;

  constructor(ctx: JoinContext) {
    for (const side of SIDES) {
      for (const [serial, [time]] of ctx.state[side].entries()) {
        this[side].add({ time, serial });
        this.nextSerial = Math.max(this.nextSerial, serial + 1);
      }
    }
  }
}

export function intervalJoinOperator<L, R>(
  id: string,
  interval: JoinInterval,
  join: PairJoiner<L, R, unknown>,
): Operator {
  const [lower, upper] = boundsOf(interval, id);
  checkSynchronous(join, 'intervalJoin');
  /** Where a record's partners lie, counted from its own time. */
  const reach = { left: [lower, upper], right: [-upper, -lower] } as const;
  const keepMs = { left: Math.max(0, upper), right: Math.max(0, -lower) };

  function emitPair(ctx: JoinContext, [leftTime, left]: Buffered, [rightTime, right]: Buffered): void {
    try {
      enterUserCode();
      const joined = join(clone(left) as L, clone(right) as R, { left: leftTime, right: rightTime });
      ctx.emitAt(joined, Math.max(leftTime, rightTime));
    } catch (error) {
      ctx.deadLetter({ left, right }, error);
    }
  }

  function planCleanUp(ctx: JoinContext, buffers: Buffers): void {
    const due = Math.min(...SIDES.map((side) => (buffers[side].firstTime ?? Infinity) + keepMs[side]));
    // A record that is due as it arrives stays until the watermark next moves, as it does in Flink.
    if (due < Infinity) ctx.setTimer(CLEAN_UP, Math.max(due, ctx.watermark + 1), true);
  }

  const operator: Operator<typeof state> = {
    id,
    state,
    policy: ONE_ATTEMPT,
    onMessage(ctx, input, record) {
      const side = input as Side;
      const time = ctx.eventTime;
      if (time === undefined) {
        throw new TerminalError(`The interval join '${id}' got a record that has no event time.`, {
          code: 'no-event-time',
        });
      }
      if (time < ctx.watermark) return ctx.late({ side, record });

      const buffers = ctx.memo(() => new Buffers(ctx));
      const own: Buffered = [time, record];
      const other = side === 'left' ? 'right' : 'left';
      for (const { serial } of buffers[other].between(time + reach[side][0], time + reach[side][1])) {
        const partner = ctx.state[other].get(serial)!;
        if (side === 'left') emitPair(ctx, own, partner);
        else emitPair(ctx, partner, own);
      }
      const serial = buffers.nextSerial++;
      ctx.state[side].set(serial, own);
      buffers[side].add({ time, serial });
      if (time + keepMs[side] < (ctx.timerAt(CLEAN_UP) ?? Infinity)) planCleanUp(ctx, buffers);
    },
    onTimer(ctx) {
      const buffers = ctx.memo(() => new Buffers(ctx));
      for (const side of SIDES) {
        for (const { serial } of buffers[side].takeUpTo(ctx.watermark - keepMs[side])) ctx.state[side].delete(serial);
      }
      planCleanUp(ctx, buffers);
    },
  };
  return operator;
}

/** Both inclusive. */
function boundsOf(interval: JoinInterval, id: string): [lower: number, upper: number] {
  const owner = `the interval join '${id}'`;
  checkOptions(interval, `The interval of ${owner}`, ['lower', 'upper', 'lowerExclusive', 'upperExclusive']);
  const lower = signedMs(interval.lower, `The lower bound of ${owner}`);
  const upper = signedMs(interval.upper, `The upper bound of ${owner}`);
  const bounds: [number, number] = [
    lower + (interval.lowerExclusive ? 1 : 0),
    upper - (interval.upperExclusive ? 1 : 0),
  ];
  if (bounds[0] <= bounds[1]) return bounds;
  throw new SetupError(`The interval of ${owner} is ${show(interval)}, which holds no time, so nothing could match.`);
}
