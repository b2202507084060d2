import { packForLua, unpackFromLua } from '../base/encoding/lua-pack.js';
import type { Outgoing } from './outbox.js';
import type { ShardMap } from './shard-map.js';
import { relayTask } from './tasks.js';

/** An entry takes no further frame once it is this large. */
const FULL_ENTRY_BYTES = 256 * 1024;

type Frames = Outgoing['frames'];

/** What a commit to shard `from` appends: frames for its own logs as they are, and the others packed into relay logs. */
export function toRelayLogs(map: ShardMap, from: number, frames: Frames): Frames {
  if (map.count === 1) return frames;
  return map
    .split(frames, ([task]) => map.ofTask(task))
    .flatMap(
      (share, to): Frames => (to === from ? share : entriesOf(share).map((entry) => [relayTask(from, to), entry])),
    );
}

/** The frames in an entry of a relay log, each with the mailbox that it is for. */
export function framesOfRelayEntry(entry: Buffer): Frames {
  return unpackFromLua<[Buffer, Buffer][]>(entry).map(([task, frame]) => [task.toString(), frame]);
}

function entriesOf(frames: Frames): Buffer[] {
  const entries: Buffer[] = [];
  for (let from = 0, to = 0; from < frames.length; from = to) {
    for (let bytes = 0; to < frames.length && bytes < FULL_ENTRY_BYTES; to++) bytes += frames[to]![1].length;
    entries.push(packForLua(frames.slice(from, to)));
  }
  return entries;
}
