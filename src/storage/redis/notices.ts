import { unpackFromLua } from '../../base/encoding/lua-pack.js';
import type { Link } from './link.js';
import { TUPLES, type TupleValue } from './protocol.js';

/** Redis keeps at least this many of a session's latest notices, as `prelude.lua` asks. */
const KEPT = 32;

/** An entry that was added to a group's mailbox. Its frame comes along only if the script added little in all. */
export type MailboxNotice = TupleValue<'Notice'>;

/**
 * Tells a session what is added to the mailboxes that it holds in one shard, for the price of waiting on one key.
 * Notices may be lost or repeated. Only the mailboxes count.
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
    if (notices.length >= KEPT) return undefined;
    const additions: MailboxNotice[] = [];
    for (const [, fields] of notices)
      for (const addition of unpackFromLua<unknown[]>(fields[1]!)) additions.push(TUPLES.Notice.decode(addition));
    return additions;
  }
}
