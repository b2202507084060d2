import type { Duration } from '../../duration.js';
import { checkOptions } from '../../settings.js';
import type { Aggregator } from '../../state/fields.js';
import { VERSION_OPTIONS, type VersionOptions, versioningOf } from '../../state/versions.js';
import type { StepStream } from '../stream.js';
import type { Input, StepOutputs } from '../tap.js';
import { shapeOf, type WindowAssigner } from './assigners.js';
import { type Contents, type Evaluate, emitResult, folded, recorded } from './contents.js';
import { checkEvictor, type Evictor } from './evictors.js';
import { type AnyAggregator, checkAggregator, checkPlainFunction, foldOf } from './fold.js';
import type { WindowInfo, WindowResult } from './result.js';
import { checkTrigger, type Trigger } from './triggers.js';
import { addWindowStep, type WindowSettings } from './window-step.js';

type Wrap = <O, L>(outputs: StepOutputs) => StepStream<O, L>;

/** Options of `allowedLateness`. */
export interface LatenessOptions {
  /**
   * Holds a window's late update back for this long by the clock, so that one result covers all the late records that
   * come meanwhile. An update that is still held back when the window is removed is emitted then.
   */
  coalesce?: Duration;
}

/** A keyed stream cut into windows. `aggregate`, `reduce` or `process` turns it back into a stream. */
export class WindowedStream<T> {
  /** @internal */
  private readonly input: Input;
  /** @internal */
  private readonly assigner: WindowAssigner<unknown>;
  /** @internal */
  private readonly wrap: Wrap;
  /** @internal */
  private readonly settings: WindowSettings;

  /** @internal */
  constructor(input: Input, assigner: WindowAssigner<T>, wrap: Wrap, settings?: WindowSettings) {
    this.input = input;
    this.assigner = assigner as WindowAssigner<unknown>;
    this.wrap = wrap;
    this.settings = settings ?? { shape: shapeOf(assigner, 'window()') };
  }

  /** Replaces the rule for when windows fire. */
  trigger<State>(trigger: Trigger<T, State>): WindowedStream<T> {
    return this.with({ trigger: checkTrigger(trigger) });
  }

  /** Removes records from a window when it fires. */
  evictor(evictor: Evictor<T>): WindowedStream<T> {
    return this.with({ evictor: checkEvictor(evictor) });
  }

  /** Keeps each window for this long in event time after its end. A record that comes meanwhile fires it again. */
  allowedLateness(lateness: Duration, options: LatenessOptions = {}): WindowedStream<T> {
    checkOptions(options, 'allowedLateness()', ['coalesce']);
    return this.with({ allowedLateness: lateness, coalesce: options.coalesce });
  }

  /** Folds each record into the window's accumulator as it arrives. `options` migrate the open windows' accumulators. */
  aggregate<Accumulator, V>(
    id: string,
    aggregator: Aggregator<T, Accumulator, V>,
    options: VersionOptions<NoInfer<Accumulator>> = {},
  ): StepStream<WindowResult<V>, T> {
    const checked = checkAggregator(aggregator, `The aggregator of the window '${id}'`);
    return this.step(id, options, (evictor) => aggregated(checked, evictor, true));
  }

  /** Combines each record with the window's result so far. The first record is the first result. */
  reduce(
    id: string,
    reduce: (result: T, record: T) => T,
    options: VersionOptions<T> = {},
  ): StepStream<WindowResult<T>, T> {
    checkPlainFunction(reduce, `The function of the window '${id}'`);
    const aggregator: Aggregator<T, T | undefined, T | undefined> = {
      create: () => undefined,
      add: (result, record) => (result === undefined ? record : reduce(result, record)),
      merge: (first, second) => reduce(first as T, second as T),
      result: (result) => result,
    };
    return this.step(id, options, (evictor) => aggregated(aggregator, evictor, false));
  }

  /** Keeps the records, and works out the result's value from all of them, in order of arrival. */
  process<V>(
    id: string,
    process: (records: T[], window: WindowInfo) => V,
    options: VersionOptions<T> = {},
  ): StepStream<WindowResult<V>, T> {
    checkPlainFunction(process, `The function of the window '${id}'`);
    const evaluate: Evaluate = (ctx, records, window, time) =>
      emitResult(ctx, window, process(records as T[], { ...window }), time);
    return this.step(id, options, (evictor) => recorded(evaluate, evictor));
  }

  private with(changes: Partial<WindowSettings>): WindowedStream<T> {
    return new WindowedStream<T>(this.input, this.assigner, this.wrap, { ...this.settings, ...changes });
  }

  private step<V>(
    id: string,
    options: VersionOptions,
    contents: (evictor: Evictor | undefined) => Contents,
  ): StepStream<WindowResult<V>, T> {
    checkOptions(options, `The window '${id}'`, VERSION_OPTIONS);
    const versioning = versioningOf(options, `the window '${id}'`);
    const { input, settings } = this;
    return this.wrap(addWindowStep({ id, kind: 'window', inputs: [input], settings, contents, versioning }));
  }
}

/** An accumulator cannot give a record back, so with an evictor the records are kept, and folded at each firing. */
function aggregated(aggregator: AnyAggregator, evictor: Evictor | undefined, firesEmpty: boolean): Contents {
  if (!evictor) return folded(foldOf(aggregator));
  const accumulate = (records: unknown[]): unknown =>
    records.reduce((accumulator, record) => aggregator.add(accumulator, record), aggregator.create());
  const evaluate: Evaluate = (ctx, records, window, time) => {
    if (records.length > 0 || firesEmpty) emitResult(ctx, window, aggregator.result(accumulate(records)), time);
  };
  return recorded(evaluate, evictor, (record) => accumulate([record]));
}
