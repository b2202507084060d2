import { dismissPromise } from '../base/async/when-known.js';
import { enterUserCode } from '../base/crash-watch.js';
import { show } from '../base/describe.js';
import { Copier, flatCopy } from '../base/encoding/storable.js';
import { TerminalError } from '../base/errors.js';
import { MAX_FAN_OUT } from '../base/limits.js';
import { FullMessage, type Message, type Route, type ValueCheck } from './frame.js';
import { keyGroupOf, toKey } from './key-group.js';
import { descend } from './lineage.js';
import type { Outbox } from './outbox.js';
import type { SimilarKeys } from './similar-keys.js';

/** How records are spread over an operator's keys. */
export type Partitioning =
  | { by: 'key'; keyOf(record: unknown): unknown }
  /** A copy to every key group. */
  | { by: 'broadcast' }
  /** One key for all that a split or a key produces, which keeps its order. */
  | { by: 'producer' }
  /** A key of its own for each record. */
  | { by: 'lineage' };

export type FlowStep =
  | { kind: 'map' | 'filter' | 'flatMap'; apply(record: unknown): unknown; next: Outlet }
  | { kind: 'operator'; route: Route; partitioning: Partitioning; carriesWatermark: boolean }
  | { kind: 'sink'; route: Route };

/** A point in the job that records come out of, with the steps that take them. */
export interface Outlet {
  readonly steps: FlowStep[];
}

/** What travels with a record through stateless steps. A producer sets it anew for each record. */
export interface RecordMetadata {
  /** The id of the source or operator that produced the record. */
  readonly producer: string;
  /** The split or key that produced it. */
  readonly part: string;
  readonly isKey?: boolean;
  /** Is shown the keys that keyBy gives the producer's records. */
  readonly keys?: SimilarKeys;
  time: number | undefined;
  watermark: number | undefined;
  enteredAt?: number;
  origin: number;
  sequence: number;
  /** How many messages have come of this origin so far. */
  branches: number;
  place(): string | undefined;
}

/** Runs records through stateless steps until they reach a mailbox or an output log. */
export class Flow {
  private readonly copier = new Copier();
  private readonly vet: ValueCheck = (record) => this.copier.copy(record, 'The record');

  constructor(readonly outbox: Outbox) {}

  /** Never throws: a record that a step cannot take becomes a dead letter, and the other steps still get it. */
  push(outlet: Outlet, record: unknown, carrier: RecordMetadata): void {
    const { steps } = outlet;
    for (let at = 0; at < steps.length; at++) {
      const step = steps[at]!;
      try {
        enterUserCode();
        this.run(step, at + 1 < steps.length ? this.ownCopy(record) : record, carrier);
      } catch (error) {
        const place = carrier.place();
        const stepName = 'route' in step ? `on the way to '${step.route.operator}'` : `in ${step.kind}()`;
        this.outbox.deadLetter({
          operator: carrier.producer,
          value: record,
          time: carrier.time,
          place: place === undefined ? stepName : `${place}, ${stepName}`,
          error,
        });
      }
    }
  }

  private run(step: FlowStep, record: unknown, carrier: RecordMetadata): void {
    switch (step.kind) {
      case 'operator':
        this.dispatch(step, record, carrier);
        break;
      case 'map':
        this.push(step.next, synchronous(step.apply(record), 'map'), carrier);
        break;
      case 'filter':
        if (synchronous(step.apply(record), 'filter')) this.push(step.next, record, carrier);
        break;
      case 'flatMap':
        for (const item of allOf(synchronous(step.apply(record), 'flatMap'))) this.push(step.next, item, carrier);
        break;
      case 'sink':
        this.outbox.output(step.route.operator, this.wrap(step.route, '', record, carrier), this.vet);
    }
  }

  private dispatch(step: FlowStep & { kind: 'operator' }, record: unknown, carrier: RecordMetadata): void {
    const { partitioning } = step;
    let key = '';
    if (partitioning.by === 'key') {
      key = toKey(synchronous(partitioning.keyOf(record), 'keyBy'));
      carrier.keys?.see(key, step.route.operator);
    } else if (partitioning.by === 'producer') key = orderingKeyOf(carrier);
    else if (partitioning.by === 'lineage') key = `${carrier.origin}/${carrier.sequence}/${carrier.branches}`;
    const message = this.wrap(step.route, key, record, carrier);
    if (step.carriesWatermark) message.watermark = carrier.watermark;
    const { outbox } = this;
    if (partitioning.by !== 'broadcast') {
      outbox.post(message, keyGroupOf(key, outbox.keyGroups), this.vet);
      return;
    }
    message.value = this.vet(record);
    for (let group = 0; group < outbox.keyGroups; group++) outbox.post(message, group);
  }

  private wrap(route: Route, key: string, record: unknown, carrier: RecordMetadata): Message {
    const branch = carrier.branches++;
    const { time, sequence, enteredAt } = carrier;
    const origin = branch === 0 ? carrier.origin : descend(carrier.origin, branch);
    return new FullMessage(route, key, record, time, undefined, origin, sequence, undefined, enteredAt);
  }

  /** Keeps one branch from seeing what another changes in place. A class instance can only be shared. */
  private ownCopy(record: unknown): unknown {
    try {
      return flatCopy(record) ?? this.vet(record);
    } catch {
      return record;
    }
  }
}

/** A producer's keys share so many. The number is fixed, so that each keeps its own when the key groups change. */
const ORDERING_KEYS = 128;

function orderingKeyOf({ producer, part, isKey }: RecordMetadata): string {
  return `${producer}/${isKey ? keyGroupOf(part, ORDERING_KEYS) : part}`;
}

function synchronous(answer: unknown, step: string): unknown {
  if (!dismissPromise(answer)) return answer;
  throw new TerminalError(
    `The function given to ${step}() returned a promise, but it must be synchronous: use mapAsync() for async work.`,
  );
}

/** Drains the result first, so that a generator that throws halfway has sent nothing. */
function allOf(result: unknown): unknown[] {
  if (Array.isArray(result) && result.length <= MAX_FAN_OUT) return result;
  if (typeof result !== 'object' || result === null || !(Symbol.iterator in result)) {
    throw new TerminalError(`flatMap() must return an array or another iterable, not ${show(result)}.`);
  }
  const items: unknown[] = [];
  for (const item of result as Iterable<unknown>) {
    if (items.push(item) <= MAX_FAN_OUT) continue;
    throw new TerminalError(`flatMap() returned more than ${MAX_FAN_OUT} records for one.`, { code: 'fan-out' });
  }
  return items;
}
