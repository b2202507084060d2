import type { Operator } from '../../actors/operator.js';
import { SetupError } from '../../base/errors.js';
import { type Duration, positiveMs, toMs } from '../../base/time/duration.js';
import type { StateFields } from '../../state/fields.js';
import { inside, UNVERSIONED, type Versioning } from '../../state/versions.js';
import { ONE_ATTEMPT } from '../pure.js';
import { addStep, type Input, type StepOutputs } from '../stream-origin.js';
import { intoSession, intoSlice } from './absorb.js';
import type { AssignerSpec } from './assigners.js';
import type { Contents } from './contents.js';
import { type Evictor, evictors } from './evictors.js';
import { USERS_ACCUMULATOR } from './fold.js';
import type { StoredWindow } from './open-window.js';
import { SlicedWindows } from './sliced-windows.js';
import { TriggeredWindows } from './triggered-windows.js';
import { ON_TIME, type Trigger, triggers } from './triggers.js';

/** Options of `allowedLateness`. */
export interface LatenessOptions {
  /**
   * Holds a window's late update back for this long by the clock, so that one result covers all the late records that
   * come meanwhile. An update that is still held back when the window is removed is emitted then.
   */
  coalesce?: Duration;
}

/** What users have said about a step's windows. */
export interface WindowSettings {
  readonly shape: AssignerSpec<unknown>;
  readonly trigger?: Trigger;
  readonly evictor?: Evictor;
  readonly allowedLateness?: Duration;
  readonly coalesce?: Duration;
}

export interface WindowStep {
  readonly id: string;
  readonly kind: 'window' | 'window join';
  readonly inputs: Input[];
  readonly settings: WindowSettings;
  /** Of what windows keep: the user's accumulators, or the records. */
  readonly versioning?: Versioning;
  contents(evictor: Evictor | undefined): Contents;
  /** What windows keep of a record from the named input, if not the record itself. */
  itemOf?(input: string, record: unknown): unknown;
}

export function addWindowStep(step: WindowStep): StepOutputs {
  const { id, kind, inputs, settings, contents: contentsFor, itemOf, versioning = UNVERSIONED } = step;
  const owner = `the ${kind} '${id}'`;
  const { shape } = settings;
  const { trigger = ON_TIME, evictor } = shape.by === 'count' ? countingRules(shape, settings, owner) : settings;
  const latenessMs = toMs(settings.allowedLateness ?? 0, `The allowed lateness of ${owner}`);
  const coalesceMs =
    settings.coalesce === undefined ? undefined : positiveMs(settings.coalesce, `The coalesce of ${owner}`);
  const contents = contentsFor(evictor);
  if (latenessMs > 0 && shape.time !== 'event-time') {
    throw new SetupError(`Only event-time windows have late records, so ${owner} cannot have an allowed lateness.`);
  }
  if (shape.by === 'gap' && !(contents.mergeable && trigger.onMerge)) {
    const missing = contents.mergeable ? 'trigger needs an onMerge' : 'aggregator needs a merge';
    throw new SetupError(`Sessions merge, so in ${owner} the ${missing} method.`);
  }

  const { graph } = inputs[0]!.tap;
  let bounded: boolean | undefined;
  const inputEnds = (): boolean => (bounded ??= graph.bounded);
  const isPlain = shape.time === 'event-time' && trigger === ON_TIME && !evictor && coalesceMs === undefined;
  const windows =
    isPlain && shape.by === 'grid' && (contents.shareable || !shape.grid.overlaps)
      ? new SlicedWindows(shape.grid, contents, latenessMs)
      : new TriggeredWindows({ shape, contents, trigger, latenessMs, coalesceMs, inputEnds });
  const unit = windows instanceof SlicedWindows ? 'slice' : 'window';
  const storedAs = `${labelOf(shape)}, keeping ${contents.label} per ${unit}`;
  const operator: Operator = {
    id,
    storedAs: kind === 'window' ? storedAs : `a join of ${storedAs}`,
    state: versioning.version === 1 ? windows.state : versioned(windows.state, contents, versioning, owner),
    windows: {
      grid: windows instanceof SlicedWindows && shape.by === 'grid' ? shape.grid.outline : undefined,
      form: kind === 'window' ? contents.form : 'sided-records',
    },
    policy: ONE_ATTEMPT,
    onMessage: (ctx, input, record) => windows.onRecord(ctx as never, itemOf ? itemOf(input, record) : record, record),
    absorb: isPlain && !itemOf ? absorbing(windows instanceof SlicedWindows, shape, contents) : undefined,
    onTimer: (ctx, timer) => windows.onTimer(ctx as never, timer),
  };
  const needsEventTime = shape.time === 'event-time' || trigger.needsEventTime?.(shape.time ?? 'event-time');
  return addStep({
    kind,
    operator,
    inputs,
    needsEventTime,
    untimedOutput: shape.time !== 'event-time' && shape.by !== 'count',
  });
}

function absorbing(isSliced: boolean, shape: AssignerSpec<unknown>, { addAlone }: Contents): Operator['absorb'] {
  if (addAlone && shape.by === 'gap') return intoSession(shape.gapMs, addAlone);
  return addAlone && isSliced && shape.by === 'grid' ? intoSlice(shape.grid, addAlone) : undefined;
}

/** Puts the user's version on the piece of state that holds the user's values. */
function versioned(state: StateFields, { label, form }: Contents, versioning: Versioning, owner: string): StateFields {
  const on = (name: string, ofPiece: Versioning): StateFields => ({
    ...state,
    [name]: { ...state[name]!, versioning: ofPiece },
  });
  if (form === 'records') {
    return on(
      'items',
      inside<unknown[]>(versioning, (item, migrate) => item.with(2, migrate(item[2]))),
    );
  }
  if (label !== USERS_ACCUMULATOR) {
    throw new SetupError(`The accumulator of a built-in aggregator never changes, so ${owner} cannot have a version.`);
  }
  if (state.slices) return on('slices', versioning);
  return on(
    'windows',
    inside<StoredWindow>(versioning, ([end, held, ...rest], migrate) => [
      end,
      held === undefined ? held : migrate(held),
      ...rest,
    ]),
  );
}

/** It is stored. */
function labelOf(shape: AssignerSpec<unknown>): string {
  if (shape.time === undefined) return shape.by === 'count' ? 'count windows' : 'global windows';
  return `${shape.by === 'grid' ? shape.grid.label : 'sessions'} in ${shape.time.replace('-', ' ')}`;
}

function countingRules(
  { size, slide }: { size: number; slide: number },
  settings: WindowSettings,
  owner: string,
): Pick<WindowSettings, 'trigger' | 'evictor'> {
  if (settings.trigger || settings.evictor) {
    throw new SetupError(
      `A count window has its own trigger and evictor; to choose others for ${owner}, use globalWindow().`,
    );
  }
  if (size === slide) return { trigger: triggers.purging(triggers.count(size)) };
  return { trigger: triggers.count(slide), evictor: evictors.count(size) };
}
