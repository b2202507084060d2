import { idOf, operatorOf } from '../actors/actor.js';
import type { Actor } from '../actors/context.js';
import { type KeyState, keyStateOf } from '../client/scan/key-state.js';
import { rankOf } from '../client/scan/position.js';
import { type ScannedKey, type ScanOptions, scanOf } from '../client/scan.js';
import { stateOwnerOf } from '../client/state-owner.js';
import { Cell } from '../state/cell.js';
import { StateLayout } from '../state/layout.js';
import { loadLiveCell } from '../state/load.js';
import { cellField, parseCellField, STATE_TABLE } from '../state/tables.js';
import { definitionOf } from '../streams/definition.js';
import { initialValuesOf } from '../streams/initial-values.js';
import { named } from './named.js';
import type { TestAccess } from './test-access.js';

/**
 * `TestJob.scan`. It has a client's order, and like a client it reads a ref or a step's id without the code. Each key
 * is read when its turn comes, so the test may go on using the job inside its loop.
 */
export function testScan(
  { simulation, inOrder }: TestAccess,
  subject: Actor | string,
  options: ScanOptions,
): AsyncIterable<ScannedKey> {
  const id = idOf(subject, 'scan()');
  return scanOf(options, async function* ({ prefix }): AsyncGenerator<KeyState[]> {
    const plan = await inOrder(async () => simulation.plan);
    const { operator } = named(plan.operators, id, 'actor or step');
    const definition = { ...definitionOf(plan), initials: initialValuesOf(plan) };
    const hasCode = typeof subject !== 'string' && operatorOf(subject);
    const owner = hasCode ? operator : stateOwnerOf({ name: plan.name, definition }, subject, 'scan()');
    const layout = new StateLayout(id, owner.state);
    for (let group = 0; group < plan.keyGroups; group++) {
      const fields = await inOrder(async () => [
        ...(simulation.shard.groups[group]!.tables.get(STATE_TABLE)?.keys() ?? []),
      ]);
      const keys = fields
        .filter((field) => field.startsWith(cellField(id, prefix)))
        .map((field) => parseCellField(field).key);
      for (const key of keys.sort((a, b) => rankOf(a) - rankOf(b))) {
        yield await inOrder(async () => {
          const cell = new Cell(layout, key);
          await loadLiveCell(group, cell, simulation.fetchFields, simulation.now);
          return [keyStateOf(owner, cell, simulation.now)];
        });
      }
    }
  });
}
