import { checkId, checkOptions } from '../../base/settings.js';
import type { Aggregator } from '../../state/fields.js';
import { VERSION_OPTIONS, type VersionOptions, versioningOf } from '../../state/versions.js';
import { checkPlainFunction } from '../pure.js';
import type { Input, StepOutputs } from '../stream-origin.js';
import { type Contents, type Evaluate, emitResult, folded, recorded } from './contents.js';
import type { Evictor } from './evictors.js';
import { type AnyAggregator, checkAggregator, foldOf } from './fold.js';
import type { WindowInfo } from './result.js';
import { addWindowStep, type WindowSettings, type WindowStep } from './window-step.js';

/** A keyed input and its windows, which lack only a function to be a step. */
export interface Windowing extends WindowSettings {
  readonly input: Input;
}

export function windowAggregateStep(
  id: string,
  windowing: Windowing,
  aggregator: unknown,
  options: VersionOptions,
): StepOutputs {
  const checked = checkAggregator(aggregator, `The aggregator of ${windowNamed(id)}`);
  return step(id, windowing, options, (evictor) => aggregated(checked, evictor, true));
}

export function windowReduceStep<T>(
  id: string,
  windowing: Windowing,
  reduce: (result: T, record: T) => T,
  options: VersionOptions,
): StepOutputs {
  checkPlainFunction(reduce, `The function of ${windowNamed(id)}`);
  const aggregator: Aggregator<T, T | undefined, T | undefined> = {
    create: () => undefined,
    add: (result, record) => (result === undefined ? record : reduce(result, record)),
    merge: (first, second) => reduce(first as T, second as T),
    result: (result) => result,
  };
  return step(id, windowing, options, (evictor) => aggregated(aggregator as AnyAggregator, evictor, false));
}

export function windowProcessStep<T>(
  id: string,
  windowing: Windowing,
  process: (records: T[], window: WindowInfo) => unknown,
  options: VersionOptions,
): StepOutputs {
  checkPlainFunction(process, `The function of ${windowNamed(id)}`);
  const evaluate: Evaluate = (ctx, records, window, time) =>
    emitResult(ctx, window, process(records as T[], { ...window }), time);
  return step(id, windowing, options, (evictor) => recorded(evaluate, evictor));
}

function step(
  id: string,
  { input, ...settings }: Windowing,
  options: VersionOptions,
  contents: WindowStep['contents'],
): StepOutputs {
  checkOptions(options, `The window '${id}'`, VERSION_OPTIONS);
  const versioning = versioningOf(options, `the window '${id}'`);
  return addWindowStep({ id, kind: 'window', inputs: [input], settings, contents, versioning });
}

const windowNamed = (id: string): string => `the window '${checkId(id, 'The id of a window')}'`;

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
