import { unpackFromLua } from '../../base/encoding/lua-pack.js';
import type { Link } from './link.js';
import { TUPLES, type TupleValue } from './protocol.js';

/**
 * Redis keeps at least this many of a session's latest notices. It must match the MAXLEN in `notify` of prelude.lua.
 */
const KEPT_NOTICES = 32;

/**
 * Announces an entry that was added to a group's mailbox. It includes the frame if the script appended at most 16 KiB.
 */
export type MailboxNotice = TupleValue<'Notice'>;

/**
 * Tells a session what is added to its mailboxes in one shard, so that it can block on one stream instead of on every
 * mailbox. Notices may be lost or repeated, so the mailboxes remain the source of truth.
 */
export class Notices {
  private readonly key: string;
  private last = '0';

  constructor(
    private readonly link: Link,
    session: string,
  ) {
    this.key = link.keys.notices(session);
  }

  /** Waits up to `blockMs` for additions. Gives undefined if there were so many that some may have been dropped. */
  async next(blockMs: number): Promise<MailboxNotice[] | undefined> {
    const streams = (await this.link.call((redis) =>
      redis.callBuffer('XREAD', 'BLOCK', blockMs, 'STREAMS', this.key, this.last),
    )) as [Buffer, [Buffer, Buffer[]][]][] | null;
    if (!streams) return [];
    const notices = streams[0]![1];
    this.last = notices.at(-1)![0].toString('latin1');
    if (notices.length >= KEPT_NOTICES) return undefined;
    const additions: MailboxNotice[] = [];
    for (const [, fields] of notices)
      for (const addition of unpackFromLua<unknown[]>(fields[1]!)) additions.push(TUPLES.Notice.decode(addition));
    return additions;
  }
}
