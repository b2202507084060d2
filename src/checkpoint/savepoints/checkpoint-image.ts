import { framesOfRelayEntry } from '../../dispatcher/relay-entry.js';
import { inboxOf, parseTask, type Task } from '../../dispatcher/tasks.js';
import type { Archive, ObjectPart } from '../archive.js';
import { bytesOf, type Manifest, positionsFrom } from '../manifest.js';
import { parseDefinition } from '../upgrade/format-lock.js';
import type { Image } from './image.js';

const isOfKind = (task: string, kind: Task['kind']): boolean => parseTask(task).kind === kind;

/**
 * Views a checkpoint as an image. Output logs are left out, and the frames still in relay logs are appended to the
 * mailboxes that they are addressed to.
 */
export function imageOfCheckpoint(archive: Archive, manifest: Manifest): Image {
  const positions = positionsFrom(manifest.positions);
  return {
    definition: parseDefinition(manifest.definition),
    positions: new Map([...positions].filter(([task]) => isOfKind(task, 'group') || isOfKind(task, 'split'))),
    watermarks: bytesOf(manifest.watermarks),
    splits: bytesOf(manifest.splits),
    bytes: manifest.objects.reduce((sum, { bytes }) => sum + bytes, 0),
    async *parts(tasks) {
      const relayed: ObjectPart[] = [];
      const numbers = new Map<string, number>();
      for (const ref of manifest.objects) {
        if (tasks && !ref.tasks.some((task) => tasks.has(task) || isOfKind(task, 'relay'))) continue;
        const parts = await archive.readObject(ref);
        for (const [task, , entry] of parts) {
          const relay = parseTask(task);
          if (relay.kind !== 'relay') continue;
          const number = (numbers.get(task) ?? manifest.logs[task]![0]) + 1;
          numbers.set(task, number);
          // Skip an entry that the receiving shard has already appended to its mailboxes.
          if (number <= Number(positions.get(inboxOf(relay.from, relay.to))?.toString() ?? 0)) continue;
          for (const [group, frame] of framesOfRelayEntry(entry)) relayed.push([group, 'entry', frame]);
        }
        yield parts.filter(([task]) => isOfKind(task, 'group'));
      }
      yield relayed;
    },
  };
}
