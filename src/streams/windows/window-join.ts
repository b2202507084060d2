import { enterUserCode } from '../../base/crash-watch.js';
import { clone } from '../../base/encoding/storable.js';
import { checkOptions } from '../../base/settings.js';
import type { Duration } from '../../base/time/duration.js';
import { checkPlainFunction } from '../pure.js';
import type { Input, StepOutputs } from '../stream-origin.js';
import { shapeOf, type WindowAssigner } from './assigners.js';
import { type Evaluate, recorded } from './contents.js';
import { checkEvictor, type Evictor, type EvictorFor, type WindowEntry } from './evictors.js';
import type { WindowInfo } from './result.js';
import { checkTrigger, type Trigger } from './triggers.js';
import { addWindowStep, type LatenessOptions } from './window-step.js';

/** Options of `windowJoin`. A trigger or an evictor sees the records of both sides. */
export interface WindowJoinOptions<T = unknown> extends LatenessOptions {
  /** Keeps each window for this long after its end. A record that comes meanwhile emits all its pairs again. */
  allowedLateness?: Duration;
  /** Replaces the rule for when windows fire. */
  trigger?: Trigger<T>;
  /** Removes records from a window when it fires. */
  evictor?: EvictorFor<T>;
}

/** A stored format. */
type Sided = [isLeft: boolean, record: unknown];

/** @internal */
export function windowJoinStep<L, R>(
  id: string,
  left: Input,
  right: Input,
  assigner: WindowAssigner<L | R>,
  join: (left: L, right: R, window: WindowInfo) => unknown,
  options: WindowJoinOptions<L | R> = {},
): StepOutputs {
  checkOptions(options, `The window join '${id}'`, ['allowedLateness', 'coalesce', 'trigger', 'evictor']);
  checkPlainFunction(join, `The function of the window join '${id}'`);
  const { allowedLateness, coalesce, trigger, evictor } = options;
  const evaluate: Evaluate = (ctx, items, window, time) => {
    const side = (wanted: boolean): unknown[] =>
      (items as Sided[]).filter(([isLeft]) => isLeft === wanted).map(([, record]) => record);
    const rights = side(false);
    for (const left of side(true)) {
      for (const right of rights) {
        try {
          enterUserCode();
          ctx.emitAt(join(clone(left) as L, clone(right) as R, window), time);
        } catch (error) {
          ctx.deadLetter({ ...window, left, right }, error);
        }
      }
    }
  };
  return addWindowStep({
    id,
    kind: 'window join',
    inputs: [left, right],
    settings: {
      shape: shapeOf(assigner, 'windowJoin()'),
      allowedLateness,
      coalesce,
      trigger: trigger && checkTrigger(trigger),
      evictor: evictor && withoutSides(checkEvictor(evictor)),
    },
    contents: (chosen) => recorded(evaluate, chosen),
    itemOf: (input, record): Sided => [input === left.name, record],
  });
}

/** Lets an evictor see the records as users gave them. */
function withoutSides(evictor: Evictor): Evictor {
  const adapt = (phase: keyof Evictor): Evictor['before'] =>
    evictor[phase] &&
    ((entries, window) => {
      const bare = new Map<WindowEntry<unknown>, WindowEntry<unknown>>();
      for (const entry of entries) bare.set({ record: (entry.record as Sided)[1], time: entry.time }, entry);
      const kept = evictor[phase]!([...bare.keys()], window);
      return Array.isArray(kept) ? kept.map((entry) => bare.get(entry) ?? entry) : kept;
    });
  return { before: adapt('before'), after: adapt('after') };
}
