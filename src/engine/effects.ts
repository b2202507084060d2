import type { Count } from '../actors/counter.js';
import type { Outgoing } from '../dispatcher/outbox.js';

/**
 * Everything that the engine has done since the last seal, none of which is stored or sent yet. The driver must:
 *
 * 1. Wait until the previous `Effects` are committed. These were computed on top of them.
 * 2. For each shard, store its `groups` and its `outgoing` in one atomic step. Shards need not commit together.
 * 3. Call `Engine.committed` once every shard has its part, even if there was nothing to store.
 *
 * The next turn may run during all three. If a commit is refused, the driver must discard the engine, whose memory is
 * then ahead of Redis.
 */
export interface Effects {
  /**
   * The commit number, which counts the engine's seals from 1. It is not stored. The cache keeps whatever this commit
   * writes until `Engine.committed` reports the number, because a fetch before then could return the old value.
   */
  readonly number: number;
  /** The key groups that have changed. Each must be STORED NO LATER than anything in its shard's `outgoing` is sent. */
  readonly groups: GroupEffects[];
  /**
   * What handlers have added to users' counters. It is not stored. `Engine.committed` reports it AFTER the commit, so
   * that work which is lost and repeated is counted once.
   */
  readonly counts: Count[];
  /**
   * Frames and replies, indexed by the shard that sends them. They must be sent IN THE SAME ATOMIC STEP that stores the
   * shard's `groups`. If sent earlier, a crash would repeat them; if later, a crash would lose them.
   */
  readonly outgoing: Outgoing[];
}

/**
 * One key group's part of a commit. All of it must be stored in one atomic step, by the holder of the group's lease.
 */
export interface GroupEffects {
  group: number;
  /**
   * The last finished mailbox entry. The mailbox must not be trimmed up to it BEFORE `writes` are stored, since they
   * hold the only copy of its stashed messages.
   */
  cursor: number;
  /**
   * The encoded `GroupPosition`. Its offset extends `cursor`. Its output watermarks must not become visible BEFORE the
   * shard's outgoing frames are appended, or a tick could overtake the records in those frames.
   */
  position: Buffer;
  /**
   * The packed `Writes` to the group's tables, if any. They reflect exactly the messages up to the cursor and offset.
   */
  writes: Buffer | undefined;
  /** Bytes to add to the shard's backlog counter. It is a difference, so it must be applied EXACTLY ONCE. */
  backlogChange: number;
}
