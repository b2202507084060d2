import { encode } from '../base/encoding/codec.js';
import { storableOrText } from '../base/encoding/storable.js';
import { DEAD_LETTERS, type Failure, type NewLetter } from './dead-letter.js';
import { FrameBuilder, type Message, type ValueCheck } from './frame.js';
import { keyGroupOf } from './key-group.js';
import { letterErrorOf } from './letter-error.js';
import type { Outcome } from './outcome.js';
import { groupTask, sinkTask } from './tasks.js';

const FULL_FRAME_BYTES = 128 * 1024;

/** Answers the request with this sequence number. */
export type Reply = [sequence: number, outcome: Outcome];

export interface Outgoing {
  frames: [log: string, frame: Buffer][];
  replies: [client: string, replies: Buffer][];
}

/** Collects everything that leaves with the next commit, merged into one frame per destination. */
export class Outbox {
  /** About the size of what has been collected. */
  bytes = 0;
  private readonly mailboxes: (FrameBuilder | undefined)[];
  private readonly outputs = new Map<string, FrameBuilder>();
  private readonly replies = new Map<string, Reply[]>();
  private frames: Outgoing['frames'] = [];
  private deadLetterCount = 0;

  constructor(
    readonly keyGroups: number,
    private readonly onDeadLetter: (letter: NewLetter) => void = () => {},
    /** The shard that it will be committed to, whose lanes take the output. */
    private readonly shard = 0,
  ) {
    this.mailboxes = new Array(keyGroups);
  }

  /** The message is encoded at once. Without `vet`, its value must be known to be storable. */
  post(message: Message, group: number = keyGroupOf(message.key, this.keyGroups), vet?: ValueCheck): void {
    this.mailboxes[group] ??= new FrameBuilder();
    const builder = this.mailboxes[group];
    if (!this.add(builder, message, vet)) return;
    this.frames.push([groupTask(group), builder.encode()]);
    this.mailboxes[group] = undefined;
  }

  output(sink: string, message: Message, vet: ValueCheck): void {
    let builder = this.outputs.get(sink);
    if (!builder) {
      builder = new FrameBuilder();
      this.outputs.set(sink, builder);
    }
    if (!this.add(builder, message, vet)) return;
    this.frames.push([sinkTask(sink, this.shard), builder.encode()]);
    this.outputs.delete(sink);
  }

  reply(client: string, reply: Reply, bytes: number): void {
    const replies = this.replies.get(client);
    if (replies) replies.push(reply);
    else this.replies.set(client, [reply]);
    this.bytes += 16 + bytes;
  }

  /** A letter is kept in the group of its key. One without a key goes to the group of `keptUnder`, or to any. */
  deadLetter(failure: Failure, keptUnder?: string): void {
    const known = Object.entries(failure).filter(([, part]) => part !== undefined);
    const letter = {
      ...(Object.fromEntries(known) as Failure),
      value: storableOrText(failure.value),
      error: letterErrorOf(failure.error),
      attempts: failure.attempts ?? 1,
    };
    const message: Message = {
      route: { operator: DEAD_LETTERS, input: '' },
      key: failure.key ?? keptUnder ?? String(this.deadLetterCount++),
      value: letter,
      time: undefined,
      watermark: undefined,
      origin: 0,
      sequence: 0,
      request: undefined,
    };
    this.post(message);
    this.onDeadLetter(letter);
  }

  drain(): Outgoing {
    const { frames } = this;
    if (this.bytes === 0) return { frames: [], replies: [] };
    this.mailboxes.forEach((builder, group) => {
      if (builder?.bytes) frames.push([groupTask(group), builder.encode()]);
    });
    for (const [sink, builder] of this.outputs) {
      if (builder.bytes > 0) frames.push([sinkTask(sink, this.shard), builder.encode()]);
    }
    const replies = Array.from(this.replies, ([client, list]): [string, Buffer] => [client, encode(list)]);
    this.frames = [];
    this.mailboxes.fill(undefined);
    this.outputs.clear();
    this.replies.clear();
    this.bytes = 0;
    return { frames, replies };
  }

  /** Returns whether the frame is now full. */
  private add(builder: FrameBuilder, message: Message, vet: ValueCheck | undefined): boolean {
    const before = builder.bytes;
    builder.add(message, vet);
    this.bytes += builder.bytes - before;
    return builder.bytes >= FULL_FRAME_BYTES;
  }
}
