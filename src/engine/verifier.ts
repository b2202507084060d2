/*
 * Checks the engine's invariants after each seal, before the driver can commit anything. docs/invariants.md lists them.
 *
 * A class with private state asserts its own rules in a `verify` method. This file has the rules of a key group, and
 * decides how much to check. Every seal checks the groups that changed, and the keys that were written or dropped. A
 * check of everything takes time in proportion to the cache, so it is paid for from a budget that grows with each seal
 * and with the work done. A small engine is thus checked whole every few seals, and a large one at linear total cost.
 *
 * Verification changes nothing in the engine. It compares the engine with its own record of what was sealed.
 */
import { invariant } from '../base/invariants.js';
import { DEAD_LETTER_TABLE, LETTER_INDEX, STATE_TABLE } from '../state/tables.js';
import { forEachWrite } from '../state/writes.js';
import type { CellCache } from './cache/cell-cache.js';
import { HeadLedger } from './cache/head-ledger.js';
import type { Effects, GroupEffects } from './effects.js';
import type { Executor } from './executor.js';
import type { GroupOperator } from './group-operator.js';
import { type CellHost, describeKey, type KeyCell } from './key-cell.js';
import type { KeyGroup } from './key-group.js';
import { verifyCell, verifyDropped, watermarkHoldOf } from './verify-cell.js';

/** The budget is counted in keys checked. Each seal adds this much, and each write adds `BUDGET_PER_WRITE`. */
const BUDGET_PER_SEAL = 8;
const BUDGET_PER_WRITE = 0.25;
/** This much of the cache's weight takes about as long to check as one key. */
const WEIGHT_PER_KEY = 256;
/** A larger cell is only checked with everything else, or adding to a long list would take quadratic time. */
const MAX_EAGER_CELL_BYTES = 4096;

/** Where a key group stood at its last seal, or when it was added. */
interface Progress {
  readonly cursor: number;
  readonly offset: number;
  readonly watermarks: Map<CellHost, [input: number, output: number]>;
}

export class Verifier {
  readonly ledger: HeadLedger;
  private readonly sealed = new WeakMap<KeyGroup, Progress>();
  private commit = 0;
  private budget = 0;

  constructor(
    private readonly groups: ReadonlyMap<number, KeyGroup>,
    private readonly cache: CellCache,
    private readonly executor: Executor,
  ) {
    this.ledger = new HeadLedger(groups);
  }

  groupAdded(group: KeyGroup): void {
    this.sealed.set(group, progressOf(group));
  }

  afterSeal(effects: Effects): void {
    const { cache, ledger } = this;
    this.commit = effects.number;
    this.budget += BUDGET_PER_SEAL;
    const advanced = new Set<CellHost>();
    for (const part of effects.groups) {
      const group = this.groups.get(part.group)!;
      this.recordWrites(group, part);
      this.recordProgress(group, advanced);
      verifyFlushed(group);
    }
    const verifyHold = (cell: KeyCell): void => {
      if (advanced.has(cell.host)) verifyWatermarkHold(cell);
    };
    for (const host of advanced) {
      verifyIndexHold(host);
      for (const cell of host.stalled) verifyHold(cell);
    }
    for (const dropped of cache.takeDropped()) {
      const { cell } = dropped;
      if (this.groups.get(cell.host.group.index) !== cell.host.group) continue;
      verifyDropped(dropped, this.commit);
      if (cell.writtenInCommit === this.commit) verifyHold(cell);
      else ledger.verifyKey(cell.host, cell.key);
    }
    ledger.verifyUncommitted(cache.lastCommitted, (host, key) => {
      const cell = host.cells.get(key);
      if (cell && cell.bytes > MAX_EAGER_CELL_BYTES) return;
      ledger.verifyKey(host, key);
      if (cell?.writtenInCommit !== this.commit) return;
      verifyCell(cell, this.commit, cache.isWanted(cell));
      verifyHold(cell);
    });
    if (this.budget < 0) return;
    this.verifyAll();
    this.budget = Math.min(this.budget, BUDGET_PER_SEAL) - this.costOfAll();
  }

  verifyAll(): void {
    const { groups, cache } = this;
    const cells: KeyCell[] = [];
    for (const group of groups.values()) {
      verifyFlushed(group);
      this.verifyProgressSealed(group);
      for (const host of group.operators.values()) {
        host.heads.verify();
        for (const cell of host.cells.values()) {
          verifyCell(cell, this.commit, cache.isWanted(cell));
          cells.push(cell);
        }
        this.ledger.verifyAll(host);
      }
      verifyStalled(group);
    }
    cache.verify(groups.values(), this.commit);
    this.executor.verify(cells, groups);
  }

  private costOfAll(): number {
    let cost = this.cache.weight / WEIGHT_PER_KEY;
    for (const { operators } of this.groups.values())
      for (const { heads } of operators.values()) cost += 1 + heads.count;
    return cost;
  }

  private recordWrites(group: KeyGroup, { writes }: GroupEffects): void {
    if (!writes) return;
    const seen = new Map<string, Set<string>>();
    forEachWrite(writes, (table, field, value) => {
      // Several groups can report one dead letter under one id.
      if (table === DEAD_LETTER_TABLE || table === LETTER_INDEX) return;
      if (!seen.has(table)) seen.set(table, new Set());
      const fields = seen.get(table)!;
      invariant(!fields.has(field), 'write-once', () => `group ${group.index} writes '${field}' of ${table} twice`);
      fields.add(field);
      if (table === STATE_TABLE) this.ledger.record(group, field, value, this.commit);
      this.budget += BUDGET_PER_WRITE * (1 + (value?.length ?? 0) / WEIGHT_PER_KEY);
    });
  }

  /** Adds the operators whose output watermark has advanced to `advanced`. */
  private recordProgress(group: KeyGroup, advanced: Set<CellHost>): void {
    const [before, after] = [this.sealed.get(group)!, progressOf(group)];
    invariant(
      after.cursor > before.cursor || (after.cursor === before.cursor && after.offset >= before.offset),
      'cursor-forward',
      () => `group ${group.index} went from ${before.cursor}+${before.offset} back to ${after.cursor}+${after.offset}`,
    );
    for (const [host, [input, output]] of after.watermarks) {
      const [inputBefore, outputBefore] = before.watermarks.get(host)!;
      invariant(
        input >= inputBefore && output >= outputBefore && (output === outputBefore || output <= input),
        'watermark-forward',
        () => `the watermarks of ${describeHost(host)} went from ${[inputBefore, outputBefore]} to ${[input, output]}`,
      );
      if (output > outputBefore) advanced.add(host);
    }
    this.sealed.set(group, after);
  }

  private verifyProgressSealed(group: KeyGroup): void {
    const { cursor, offset, watermarks } = this.sealed.get(group)!;
    const { mailbox, position, stalledKeys } = group;
    let isSame = mailbox.cursor === cursor && mailbox.offset === offset && mailbox.consumedBytes === 0;
    for (const [host, [input, output]] of watermarks) {
      isSame &&= host.watermark === input && host.outputWatermark === output;
    }
    invariant(
      isSame && (!group.recovered || position.stalledBytes === stalledKeys.bytes),
      'progress-sealed',
      () => `the cursor, a watermark or the backlog of group ${group.index} has changed, but is in no commit`,
    );
  }
}

function progressOf({ mailbox: { cursor, offset }, operators }: KeyGroup): Progress {
  const watermarks: Progress['watermarks'] = new Map();
  for (const host of operators.values())
    if (host.eventIndex) watermarks.set(host, [host.watermark, host.outputWatermark]);
  return { cursor, offset, watermarks };
}

function verifyFlushed(group: KeyGroup): void {
  group.mailbox.verify(group.index);
  let isEmpty = group.transientCells.length === 0 && (!group.recovered || group.touched.length === 0);
  for (const host of group.operators.values()) {
    isEmpty &&= host.transientByKey === undefined;
    host.heads.verifyFlushed();
  }
  invariant(isEmpty, 'group-flushed', () => `group ${group.index} still has transient or touched cells after its seal`);
}

/**
 * Only for an operator whose output has just advanced: a key may well set a timer behind a watermark that has passed.
 */
function verifyWatermarkHold(cell: KeyCell): void {
  const hold = watermarkHoldOf(cell, cell.bytes <= MAX_EAGER_CELL_BYTES);
  invariant(
    cell.host.outputWatermark <= hold,
    'watermark-held',
    () =>
      `${describeKey(cell.host, cell.key)} holds the watermark at ${hold}, but it rose to ${cell.host.outputWatermark}`,
  );
}

/** Covers the timers of keys that are not in memory. */
function verifyIndexHold(host: CellHost): void {
  const { eventIndex, outputWatermark } = host;
  invariant(
    outputWatermark <= (eventIndex?.earliest ?? Infinity) - 1,
    'watermark-held',
    () => `${describeHost(host)} has a timer at ${eventIndex?.earliest}, but its watermark rose to ${outputWatermark}`,
  );
}

function verifyStalled(group: KeyGroup): void {
  const { index, operators, stalledKeys } = group;
  const needs = new Map<string, number>();
  let bytes = 0;
  for (const host of operators.values()) {
    for (const cell of host.stalled) {
      invariant(
        host.cells.get(cell.key) === cell,
        'stalled-cached',
        () => `${describeKey(host, cell.key)} is stalled, but its cell is not in the cache`,
      );
      bytes += cell.backlogBytes - (group.stalledKeys.held.get(cell)?.bytes ?? 0);
    }
    for (const { wait } of host.cells.values()) {
      if (wait?.need !== undefined) needs.set(wait.need, (needs.get(wait.need) ?? 0) + 1);
    }
    if (group.recovered && host.runtime.isBroadcast) verifyBroadcast(host);
  }
  invariant(
    bytes === stalledKeys.bytes,
    'group-backlog',
    () => `group ${index} counts ${stalledKeys.bytes} stalled bytes, but its cells have ${bytes}`,
  );
  invariant(
    needs.size === stalledKeys.needs.size && [...needs].every(([need, count]) => stalledKeys.needs.get(need) === count),
    'code-waits',
    () => `group ${index} counts the waits [${[...stalledKeys.needs]}], but its cells have [${[...needs]}]`,
  );
}

function verifyBroadcast(host: GroupOperator): void {
  invariant(
    host.cells.get('')?.loaded,
    'broadcast-loaded',
    () => `${describeHost(host)} has no broadcast state loaded`,
  );
}

function describeHost({ runtime, group }: CellHost): string {
  return `'${runtime.operator.id}' in group ${group.index}`;
}
