import type { Archive, Part } from '../checkpoint/archive.js';
import type { Manifest } from '../checkpoint/manifest.js';
import { framesOfRelayEntry } from '../dispatcher/relay-entry.js';
import { type Image, positionsFrom } from './image.js';

/** A checkpoint without its output, and with the messages between shards put behind each mailbox's own. */
export function imageOfCheckpoint(archive: Archive, manifest: Manifest): Image {
  const positions = positionsFrom(manifest.positions);
  return {
    definition: JSON.parse(manifest.definition),
    positions: new Map([...positions].filter(([task]) => /^(group|split):/.test(task))),
    watermarks: manifest.watermarks === undefined ? undefined : Buffer.from(manifest.watermarks, 'base64'),
    splits: manifest.splits === undefined ? undefined : Buffer.from(manifest.splits, 'base64'),
    bytes: manifest.objects.reduce((sum, { bytes }) => sum + bytes, 0),
    async *parts(tasks) {
      const relayed: Part[] = [];
      const numbers = new Map<string, number>();
      for (const ref of manifest.objects) {
        if (tasks && !ref.tasks.some((task) => tasks.has(task) || task.startsWith('relay:'))) continue;
        const parts = await archive.readObject(ref);
        for (const [task, , entry] of parts) {
          if (!task.startsWith('relay:')) continue;
          const number = (numbers.get(task) ?? manifest.logs[task]![0]) + 1;
          numbers.set(task, number);
          if (number <= Number(positions.get(task.replace('relay', 'inbox'))?.toString() ?? 0)) continue;
          for (const [group, frame] of framesOfRelayEntry(entry)) relayed.push([group, 'entry', frame]);
        }
        yield parts.filter(([task]) => task.startsWith('group:'));
      }
      yield relayed;
    },
  };
}
