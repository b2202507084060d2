import type { PlacedOperator, Program } from '../actors/operator.js';
import type { Backoff } from '../actors/policy.js';
import type { FlowStep, Outlet } from '../dispatcher/flow.js';
import type { Timing } from './event-time.js';
import type { Delivery, Sink } from './sink.js';
import type { Source } from './source.js';

export interface SourceNode {
  readonly id: string;
  readonly source: Source<unknown>;
  readonly discoverEveryMs: number | undefined;
  readonly timing: Timing | undefined;
  readonly outlet: Outlet;
  /** In place of the job's. */
  readonly restart: Backoff | undefined;
  /** Bounded sources of broadcast state, which are read to their end before this one starts. */
  readonly after: Set<string>;
}

export interface OperatorNode extends PlacedOperator {
  /** What users call its step, without an article: `'actor'`, `'window'`. */
  readonly kind: string;
  /** The ids of the sources and operators whose watermarks it follows. */
  readonly upstream: Set<string>;
  /** What to call it in the error, if it cannot work without event time. */
  readonly needsEventTime: string | undefined;
}

export interface SinkNode {
  readonly id: string;
  readonly sink: Sink<unknown>;
  readonly delivery: Delivery;
  /** In place of the job's. */
  readonly restart: Backoff | undefined;
}

export interface CheckpointPolicy {
  readonly everyMs: number;
  readonly minPauseMs: number;
  readonly timeoutMs: number;
  readonly tolerableFailures: number;
  readonly keep: number;
}

/** A job, checked and ready to run. */
export interface JobPlan extends Program {
  readonly sources: ReadonlyMap<string, SourceNode>;
  readonly operators: ReadonlyMap<string, OperatorNode>;
  readonly sinks: ReadonlyMap<string, SinkNode>;
  readonly checkpoint: CheckpointPolicy | undefined;
  readonly restart: Backoff;
  readonly maxBacklogBytes: number;
  readonly maxDeadLetterBytes: number;
  readonly stopAtBacklogBytes: number;
  /** Whether there are sources, and all of them end. */
  readonly bounded: boolean;
}

/** The operators and sinks that an outlet's records can come to. */
export function endsOf({ steps }: Outlet): Exclude<FlowStep, { next: Outlet }>[] {
  return steps.flatMap((step) => ('next' in step ? endsOf(step.next) : [step]));
}
