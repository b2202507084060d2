import { packForLua, unpackFromLua } from '../base/encoding/lua-pack.js';
import type { Outgoing } from './outbox.js';
import type { ShardMap } from './shard-map.js';
import { relayTask } from './tasks.js';

/** An entry of a relay log is closed once its frames take this much. */
const FULL_ENTRY_BYTES = 256 * 1024;

type Frames = Outgoing['frames'];

/**
 * Routes the frames of a commit to shard `from`. Frames for that shard's own logs stay as they are. A script cannot
 * write to another shard, so the other frames are packed into entries of the relay log to their shard.
 */
export function toRelayLogs(map: ShardMap, from: number, frames: Frames): Frames {
  if (map.count === 1) return frames;
  return map
    .split(frames, ([task]) => map.ofTask(task))
    .flatMap(
      (share, to): Frames => (to === from ? share : packEntries(share).map((entry) => [relayTask(from, to), entry])),
    );
}

/** Unpacks an entry of a relay log into its frames, each with the name of its destination mailbox. */
export function framesOfRelayEntry(entry: Buffer): Frames {
  return unpackFromLua<[Buffer, Buffer][]>(entry).map(([task, frame]) => [task.toString(), frame]);
}

function packEntries(frames: Frames): Buffer[] {
  const entries: Buffer[] = [];
  for (let from = 0, to = 0; from < frames.length; from = to) {
    for (let bytes = 0; to < frames.length && bytes < FULL_ENTRY_BYTES; to++) bytes += frames[to]![1].length;
    entries.push(packForLua(frames.slice(from, to)));
  }
  return entries;
}
