import { DEAD_LETTERS } from '../dispatcher/dead-letter.js';
import type { Message } from '../dispatcher/frame.js';
import type { CellCache } from './cache.js';
import type { Executor } from './executor.js';
import type { Hosted } from './hosted.js';
import type { KeyCell } from './key-cell.js';
import type { KeyGroup } from './key-group.js';
import type { LetterDesk } from './letter-desk.js';
import type { Entry } from './mailbox.js';
import type { Arrival } from './stash.js';

/** A mailbox entry chosen for a turn, and once it is resolved, the cell of each of its messages. */
export interface Portion {
  readonly group: KeyGroup;
  readonly entry: Entry;
  cells: (KeyCell | undefined)[] | undefined;
}

/** All waiting entries, group by group, so that a turn that is cut short has touched, and must write, few keys. */
export function portionsOf(groups: KeyGroup[]): Portion[] {
  return groups.flatMap((group) => group.mailbox.entries.map((entry) => ({ group, entry, cells: undefined })));
}

/** A group has taken `messages[from]` up to `messages[to - 1]` from its mailbox. */
export type OnTaken = (group: number, messages: readonly Message[], from: number, to: number) => void;

class MailboxArrival implements Arrival {
  constructor(
    readonly message: Message,
    readonly watermark: number,
    readonly arrivedAt: number,
    private readonly entry: Entry,
    private readonly index: number,
  ) {}

  pristine(): Message {
    return this.entry.pristine(this.index);
  }
}

/** Moves messages from mailboxes to their keys. */
export class Intake {
  constructor(
    private readonly cache: CellCache,
    private readonly executor: Executor,
    private readonly letters: LetterDesk,
    private readonly now: () => number,
    private readonly onTaken: OnTaken | undefined,
  ) {}

  /** Decodes a portion and asks the cache for its cells. Returns how many messages it has. */
  resolve(portion: Portion): number {
    const { group, entry } = portion;
    portion.cells ??= this.cellsOf(group, entry, entry === group.mailbox.entries[0] ? group.mailbox.offset : 0);
    return portion.cells.length;
  }

  /** Admits a portion's messages while `goOn` allows, given the time. Returns whether it came to the end. */
  take(portion: Portion, goOn: (now: number) => boolean): boolean {
    const { group, entry, cells } = portion;
    const { mailbox } = group;
    const { frame } = entry;
    if (group.leaving) return true;
    group.moved = true;
    if (frame.kind === 'watermarks') {
      for (const [operator, watermark] of frame.watermarks) {
        const host = group.hosted.get(operator);
        if (host && watermark > host.watermark) host.watermark = watermark;
      }
    } else if (frame.kind === 'messages') {
      const from = mailbox.offset;
      for (; mailbox.offset < frame.messages.length; mailbox.offset++) {
        const now = this.now();
        if (!goOn(now)) break;
        const message = frame.messages[mailbox.offset]!;
        const cell = cells![mailbox.offset];
        if (!cell) {
          this.letters.take(group, message, now);
          continue;
        }
        const { host } = cell;
        if (message.watermark !== undefined && message.watermark > host.watermark) host.watermark = message.watermark;
        this.executor.admit(cell, new MailboxArrival(message, host.watermark, now, entry, mailbox.offset));
      }
      this.onTaken?.(group.index, frame.messages, from, mailbox.offset);
      if (mailbox.offset < frame.messages.length) return false;
    }
    mailbox.finishEntry();
    portion.cells = undefined;
    return true;
  }

  private cellsOf(group: KeyGroup, { frame }: Entry, from: number): (KeyCell | undefined)[] {
    if (frame.kind !== 'messages') return [];
    const cells = new Array<KeyCell | undefined>(frame.messages.length);
    let route: Message['route'] | undefined;
    let host: Hosted | undefined;
    for (let at = from; at < cells.length; at++) {
      const message = frame.messages[at]!;
      if (message.route !== route) {
        route = message.route;
        host = route.operator === DEAD_LETTERS ? undefined : group.hostOf(route.operator);
      }
      if (!host) {
        this.letters.prepare(group, message);
        continue;
      }
      const cell = this.cache.get(host, message.key);
      cells[at] = cell;
      if (message.request) this.executor.receiptOf(cell, message);
    }
    return cells;
  }
}
