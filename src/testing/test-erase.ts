import { type EraseOptions, type EraseResult, erasureOf } from '../client/erase.js';
import type { Order } from '../client/erasure.js';
import { DEAD_LETTERS, decodeLetter } from '../dispatcher/dead-letter.js';
import type { Key } from '../dispatcher/key-group.js';
import { replyOf } from '../dispatcher/outcome.js';
import { DEAD_LETTER_TABLE, STATE_TABLE } from '../state/tables.js';
import { definitionOf } from '../streams/definition.js';
import type { Simulation } from './simulation.js';
import type { TestAccess } from './test-access.js';

/** Erases keys of a job in memory. It has no checkpoints, so the options that wait for those have no effect. */
export function testErase(
  { simulation, inOrder }: TestAccess,
  keys: Key | readonly Key[],
  options: EraseOptions,
): Promise<EraseResult> {
  const erasure = erasureOf(keys, options);
  const tableOf = (group: number, name: string): Map<string, Buffer> =>
    simulation.shard.groups[group]!.tables.get(name) ?? new Map();
  return inOrder(async () => {
    await erasure.run({
      definition: definitionOf(simulation.plan),
      send: (orders) => sendTogether(simulation, orders) as Promise<boolean[]>,
      fields: (group, prefix) => [...tableOf(group, STATE_TABLE).keys()].filter((field) => field.startsWith(prefix)),
      letters: (group) => Array.from(tableOf(group, DEAD_LETTER_TABLE).values(), decodeLetter),
      async discard(letters) {
        const route = { operator: DEAD_LETTERS, input: 'discard' };
        await sendTogether(
          simulation,
          letters.map(({ group, id }) => ({ route, key: '', value: id, group })),
        );
      },
    });
    return erasure.result;
  });
}

/**
 * The job settles only after all the orders. In between, a key that no longer holds back a watermark could make its own
 * windows in a later step fire.
 */
async function sendTogether(simulation: Simulation, orders: (Order & { group?: number })[]): Promise<unknown[]> {
  const sequences = orders.map(({ group, ...order }) => {
    const sequence = ++simulation.requests;
    const rest = { time: undefined, watermark: undefined, origin: 0, sequence, request: { replyTo: 'test' } };
    simulation.engine.flows[0]!.outbox.post({ ...order, ...rest }, group);
    return sequence;
  });
  await simulation.settle();
  return sequences.map((sequence) => replyOf(simulation.replies.get(sequence)!));
}
