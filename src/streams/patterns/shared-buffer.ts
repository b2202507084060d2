/*
 * The shared buffer, which stores the events of all a key's matches, each event once.
 *
 * A match is a linked list of nodes, from its newest event back to its first. A node says which pattern step took an
 * event, and points to the node before it. When a partial match branches, the branches share their earlier nodes, so
 * the nodes form trees. Each node has one predecessor, so Flink's Dewey version numbers are not needed.
 *
 * State: one `StoredEvent` for each event, with the nodes that end in it. All those nodes are created while the event
 * is processed, so the entry is written once and never updated.
 *
 * Nodes and events are reference-counted. A node is referenced by matches and by the live nodes after it, and an event
 * by its live nodes. An event is deleted when its count reaches 0. Links point only to older events, so there are no
 * cycles. The counts are not stored: a load rebuilds them by retaining the node of each stored match.
 */

import type { MapState } from '../../state/fields.js';
import { isNegative, type PatternStepSpec } from './step-spec.js';

/** A record that has been fed to the NFA. `number` rises in the order of matching, and is the event's key in state. */
export interface PatternEvent {
  readonly number: number;
  readonly time: number;
  readonly record: unknown;
  /** How many live nodes end in this event. */
  refCount: number;
}

/** One event as taken by one pattern step. Through `previous`, a node stands for all the events of a match so far. */
export class BufferNode {
  /** The match's first event. */
  readonly first: PatternEvent;
  /** How many partial matches, completed matches and live later nodes refer to this node. */
  refCount = 0;
  /** This node's index among the stored nodes of its event. With the event's number, it identifies the node. */
  slot = 0;

  constructor(
    readonly last: PatternEvent,
    /** The index of the pattern step that took `last`. */
    readonly step: number,
    readonly previous: BufferNode | undefined,
  ) {
    this.first = previous?.first ?? last;
  }
}

/**
 * An event as stored under its number. `nodes` has three numbers for each node that ends in it: the index of the
 * pattern step, and then the event number and slot of the previous node, or -1 twice if there is none.
 */
export type StoredEvent = [time: number, record: unknown, nodes: number[]];

export type SharedBuffer = MapState<number, StoredEvent>;

/** Adds a reference to a node. A node that thereby becomes live references its event and its predecessor in turn. */
export function retain(node: BufferNode): void {
  for (let at: BufferNode | undefined = node; at && at.refCount++ === 0; at = at.previous) at.last.refCount++;
}

/** Removes a reference to a node, and deletes from state the events that no match needs any more. */
export function release(node: BufferNode, taken: SharedBuffer): void {
  for (let at: BufferNode | undefined = node; at && --at.refCount === 0; at = at.previous) {
    if (--at.last.refCount === 0) taken.delete(at.last.number);
  }
}

/** Stores a new event with those of its nodes that are live, and assigns their slots. If none is, it stores nothing. */
export function storeEvent(event: PatternEvent, nodes: readonly BufferNode[], taken: SharedBuffer): void {
  if (event.refCount === 0) return;
  const flat: number[] = [];
  for (const node of nodes) {
    if (node.refCount === 0) continue;
    node.slot = flat.length / 3;
    flat.push(node.step, node.previous?.last.number ?? -1, node.previous?.slot ?? -1);
  }
  taken.set(event.number, [event.time, event.record, flat]);
}

/** Loads all stored nodes, by event number and then by slot. Their reference counts start at 0. */
export function loadNodes(taken: SharedBuffer): Map<number, BufferNode[]> {
  const byNumber = new Map<number, BufferNode[]>();
  for (const [number, [time, record, flat]] of taken.entries().sort(([a], [b]) => a - b)) {
    const event: PatternEvent = { number, time, record: deepFreeze(record), refCount: 0 };
    const nodes: BufferNode[] = [];
    for (let at = 0; at < flat.length; at += 3) {
      // The previous node's event may have been deleted, but only if nothing refers to this node any more.
      const node = new BufferNode(event, flat[at]!, byNumber.get(flat[at + 1]!)?.[flat[at + 2]!]);
      node.slot = nodes.push(node) - 1;
    }
    byNumber.set(number, nodes);
  }
  return byNumber;
}

/** The events that one pattern step has taken in the match that ends in `node`, oldest first. */
export function takenBy(step: number, node: BufferNode | undefined): PatternEvent[] {
  const events: PatternEvent[] = [];
  for (let at = node; at && at.step >= step; at = at.previous) if (at.step === step) events.push(at.last);
  return events.reverse();
}

/**
 * A match's records by step name. A complete match has an array for every repeated step, even one that took nothing.
 */
export function recordsOf(
  node: BufferNode,
  steps: readonly PatternStepSpec[],
  complete: boolean,
): Record<string, unknown> {
  const match: Record<string, unknown> = {};
  for (const [index, step] of steps.entries()) {
    if (isNegative(step)) continue;
    const records = takenBy(index, node).map((event) => event.record);
    if (records.length > 0 || (complete && step.repeated)) match[step.name] = step.repeated ? records : records[0];
  }
  return match;
}

/**
 * Freezes a record deeply. Conditions receive the stored records without a copy, and a change to one would last only
 * until the key is next loaded, which would make results depend on the cache.
 */
export function deepFreeze<T>(value: T): T {
  if (typeof value !== 'object' || value === null || ArrayBuffer.isView(value)) return value;
  for (const part of Object.values(value)) deepFreeze(part);
  return Object.freeze(value);
}
