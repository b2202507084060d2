/*
 * The NFA of a pattern. Flink compiles a pattern to a graph of states; this one interprets the pattern steps directly.
 * A state is a step's index, the number of events that the step has taken, and a mode. There are Flink's three kinds of
 * transition:
 *
 * - Take: the event passes the step's condition, and joins the match as a new node of the shared buffer.
 * - Ignore: the step's contiguity lets the match pass over the event, and stay in its state.
 * - Proceed: a step that has its minimum of events is left without consuming one, and the next step sees the same
 *   event.
 *
 * For each event, every partial match follows its chain of proceed transitions, and branches at each take and ignore
 * along the way. The start state does the same, but never ignores, so a match can begin at any event. A partial match
 * with no transition ends. An event that a `notNext` or `notFollowedBy` forbids ends all its branches (Flink's stop
 * state).
 *
 * A branch that ignores an event where it could also proceed is put in the mode `mustTake`. The branch that did proceed
 * already covers every match that leaves the step there, so proceeding later would find those matches twice.
 *
 * `advance` changes no partial match and no state, but only returns the successors, so a condition may safely throw.
 * The corner cases of greedy and negative steps follow Flink, against which test/flink compares them.
 */

import { ConditionEvaluator } from './condition-evaluator.js';
import { BufferNode, type PatternEvent } from './shared-buffer.js';
import type { Contiguity, PatternStepSpec } from './step-spec.js';

/** What restricts a partial match's transitions, beside its step and count. The numbers are stored. */
const Mode = {
  /** No restriction: it may take an event, or proceed if its step has its minimum. */
  normal: 0,
  /** It has ignored an event where it could have proceeded. It may not proceed again until it has taken an event. */
  mustTake: 1,
  /** It has just left a greedy step, and ends at any event that passes that step's condition. */
  afterGreedy: 2,
} as const;

/** A state of the NFA: where in the pattern a partial match stands. */
export interface NfaState {
  /** The index of the pattern step. */
  readonly step: number;
  /** How many events that step has taken. */
  readonly count: number;
  /** One of `Mode`. */
  readonly mode: number;
}

export interface PartialMatch extends NfaState {
  /** The node of the last event taken, which leads back to all the others. */
  readonly node: BufferNode;
}

/** The result of one event for a key's partial matches. The matches are in the order of their first events. */
export interface Transitions {
  /** The partial matches that replace the previous ones. */
  readonly partials: PartialMatch[];
  readonly completed: BufferNode[];
  /** Every node that was created for the event, whether or not its match survived. */
  readonly nodes: BufferNode[];
}

const START: NfaState = { step: 0, count: 0, mode: Mode.normal };
/** The contiguity before a step's first event, by the step's kind. For any other kind it is strict. */
const CONTIGUITY_BEFORE: Partial<Record<PatternStepSpec['kind'], Contiguity>> = {
  followedBy: 'unfitting',
  followedByAny: 'any',
};

/** Computes the transitions of one pattern. One instance serves all keys. */
export class Nfa {
  private readonly conditions: ConditionEvaluator;
  /**
   * For each step, the next step at which a partial match can wait, or `steps.length` if there is none. A
   * `notFollowedBy` counts only if it is the pattern's last step.
   */
  private readonly following: number[];
  /** For each step, the nearest earlier step that is not a `notFollowedBy`, or -1. */
  private readonly preceding: number[];
  /** For each step, the earlier `notFollowedBy` steps that still apply: only optional or such steps lie in between. */
  private readonly activeNegations: number[][] = [];
  /** For each step, whether a match is complete once the step has its minimum of events. */
  private readonly completes: boolean[];

  constructor(private readonly steps: readonly PatternStepSpec[]) {
    const isNotFollowedBy = (index: number): boolean => steps[index]?.kind === 'notFollowedBy';
    const isState = (index: number): boolean => !isNotFollowedBy(index) || index === steps.length - 1;
    const indexes = [...steps.keys()];
    this.conditions = new ConditionEvaluator(steps);
    this.following = indexes.map((index) => indexes.find((other) => other > index && isState(other)) ?? steps.length);
    this.preceding = indexes.map((index) => indexes.findLastIndex((other) => other < index && !isNotFollowedBy(other)));
    for (const index of indexes) {
      const carried = this.activeNegations[index - 1] ?? [];
      this.activeNegations.push(
        isNotFollowedBy(index - 1) ? [...carried, index - 1] : steps[index - 1]?.optional ? carried : [],
      );
    }
    this.completes = steps.map(
      (step, index) => !step.greedy && indexes.slice(index + 1).every((at) => steps[at]!.optional || !isState(at)),
    );
  }

  /** Whether a partial match is at a final `notFollowedBy`, so that its timeout completes it. */
  completesOnTimeout({ step }: NfaState): boolean {
    return this.steps[step]!.kind === 'notFollowedBy';
  }

  /** Computes the successors of all partial matches for one event, and the matches that it starts or completes. */
  advance(partials: readonly PartialMatch[], event: PatternEvent): Transitions {
    const transitions: Transitions = { partials: [], completed: [], nodes: [] };
    this.conditions.moveTo(event.record);
    for (const partial of partials) {
      const countBefore = transitions.partials.length;
      // A forbidden event ends all the branches of this partial match, but not a match that it completes.
      if (!this.addTransitions(partial, partial.node, event, transitions)) transitions.partials.length = countBefore;
    }
    this.addTransitions(START, undefined, event, transitions);
    return transitions;
  }

  /**
   * Adds to `transitions` the take and ignore transitions of a state, and of each state that it can proceed to. Returns
   * false if a negative step forbids the event. `node` is `undefined` only for a match that has yet to start.
   */
  private addTransitions(
    from: NfaState,
    node: BufferNode | undefined,
    event: PatternEvent,
    transitions: Transitions,
  ): boolean {
    const { conditions, steps } = this;
    let allowed = true;
    for (
      let state: NfaState | undefined = from;
      state && state.step < steps.length;
      state = this.proceed(state, node)
    ) {
      const { step: index, count, mode } = state;
      const step = steps[index]!;
      if (mode === Mode.afterGreedy && conditions.passes(this.preceding[index]!, node)) break;
      const passes = conditions.passes(index, node);
      if (step.kind === 'notNext') {
        if (passes) return false;
        if (index === steps.length - 1) transitions.completed.push(node!);
        continue;
      }
      if (step.kind === 'notFollowedBy') {
        if (passes) return false;
        transitions.partials.push({ step: index, count, mode, node: node! });
        break;
      }
      if (this.isForbidden(state, node)) allowed = false;
      const untilReached = (passes || count > 0) && conditions.passesUntil(index, node);
      if (passes && !untilReached) this.take(state, new BufferNode(event, index, node), transitions);
      const contiguity = count === 0 ? CONTIGUITY_BEFORE[step.kind] : untilReached ? 'none' : step.contiguity;
      if (node && (contiguity === 'any' || (contiguity === 'unfitting' && !passes))) {
        transitions.partials.push({ step: index, count, mode: hasMinimum(step, count) ? Mode.mustTake : mode, node });
      }
    }
    return allowed;
  }

  /** Adds the take transition that created `node`: the match's next state, and the match itself if it is complete. */
  private take({ step: index, count }: NfaState, node: BufferNode, transitions: Transitions): void {
    const step = this.steps[index]!;
    const next = this.following[index]!;
    transitions.nodes.push(node);
    if (count + 1 < step.max) transitions.partials.push({ step: index, count: count + 1, mode: Mode.normal, node });
    else if (next < this.steps.length) {
      transitions.partials.push({ step: next, count: 0, mode: step.greedy ? Mode.afterGreedy : Mode.normal, node });
    }
    if (count + 1 >= step.min && this.completes[index]) transitions.completed.push(node);
  }

  /** The state that a proceed transition leads to, or `undefined` if there is no such transition. */
  private proceed({ step: index, count, mode }: NfaState, node: BufferNode | undefined): NfaState | undefined {
    const step = this.steps[index]!;
    if (step.kind !== 'notNext' && (mode === Mode.mustTake || !hasMinimum(step, count))) return undefined;
    // As in Flink, a step with no upper count that follows a notFollowedBy is greedy only once it has taken an event.
    const isGreedSuspended = count === 0 && step.max === Infinity && this.activeNegations[index]!.length > 0;
    const leavesGreedy = step.greedy && !isGreedSuspended && !this.conditions.passesUntil(index, node);
    return { step: this.following[index]!, count: 0, mode: leavesGreedy ? Mode.afterGreedy : Mode.normal };
  }

  /**
   * Whether a `notFollowedBy` forbids the event in this state. As in Flink, one before the step applies until the step
   * takes an event, and one directly after it applies between its repeats. The exception is a step with an upper count
   * in the mode `mustTake`, to which only those before it apply.
   */
  private isForbidden({ step: index, count, mode }: NfaState, node: BufferNode | undefined): boolean {
    const { conditions, steps } = this;
    const mustTake = mode === Mode.mustTake;
    const mustTakeInRange = mustTake && count > 0 && steps[index]!.max !== Infinity;
    if (count === 0 || mustTakeInRange) {
      for (const negation of this.activeNegations[index]!)
        if ((mustTake || node!.step < negation) && conditions.passes(negation, node)) return true;
    }
    return (
      count > 0 && !mustTakeInRange && steps[index + 1]?.kind === 'notFollowedBy' && conditions.passes(index + 1, node)
    );
  }
}

function hasMinimum(step: PatternStepSpec, count: number): boolean {
  return count === 0 ? step.optional : count >= step.min;
}
