import { counted } from '../../base/describe.js';
import type { RedisClient } from '../redis-connection.js';
import { compareIds, NO_ENTRY, PAGE, type RawEntry } from './entries.js';

/** How far a stream has been read. This is a stored format. */
export interface StreamPosition {
  /** Reading goes on after this id. */
  after: string;
  /**
   * How many of the entries ever added are accounted for: read, or not wanted. Ids have gaps, so only a count can
   * tell whether unread entries are gone. It is null after a start in mid-stream, until the reader has caught up.
   */
  seen: number | null;
  /** True while the stream has yet to reach `after`. Otherwise, a stream that ends before `after` has lost data. */
  ahead: boolean;
  /** The last id of a bounded split. */
  end: string | null;
}

/** A stream's counters and some of its entries, as they were at one instant. */
export interface StreamView {
  added: number;
  length: number;
  /** The id of the oldest entry that is left, if any. */
  first: string | undefined;
  /** The id of the newest entry ever added. */
  last: string;
  entries: RawEntry[];
  /** Whether `entries` are all that were asked for. */
  complete: boolean;
}

// KEYS: the stream. ARGV: the id to read after, or '' for no entries; the last id to read.
const VIEW = `#!lua flags=no-writes
${PAGE}
if redis.call('EXISTS', KEYS[1]) == 0 then return {0, 0, '', '${NO_ENTRY}', {}, 1} end
local list, info = redis.call('XINFO', 'STREAM', KEYS[1]), {}
for i = 1, #list, 2 do info[list[i]] = list[i + 1] end
local entries, complete = {}, 1
if ARGV[1] ~= '' then entries, complete = page(KEYS[1], ARGV[1], ARGV[2]) end
local first = info['first-entry'] and info['first-entry'][1] or ''
return {info['entries-added'], info['length'], first, info['last-generated-id'], entries, complete}`;

/** Without a position, the view holds no entries. */
export async function viewOf(redis: RedisClient, stream: string, from?: StreamPosition): Promise<StreamView> {
  const reply = await redis.callBuffer('eval', VIEW, 1, stream, from?.after ?? '', from?.end ?? '+');
  const [added, length, first, last, entries, complete] = reply as [number, number, Buffer, Buffer, RawEntry[], number];
  return { added, length, first: String(first) || undefined, last: String(last), entries, complete: complete === 1 };
}

const onlyLaterEntries = (view: StreamView, after: string): boolean =>
  view.first === undefined || compareIds(view.first, after) > 0;

/** The position that accepts whatever is gone by now, and reads on after the id `after`. */
export function startAfter(view: StreamView, after: string, end: string | null): StreamPosition {
  const order = compareIds(after, view.last);
  if (order >= 0) return { after, seen: view.added, ahead: order > 0, end };
  return { after, seen: onlyLaterEntries(view, after) ? view.added - view.length : null, ahead: false, end };
}

/** Says what has become of entries that `position` has yet to read, unless they are all there. */
export function lossAt(view: StreamView, { after, seen, ahead }: StreamPosition): string | undefined {
  const replaced = 'was deleted, replaced or set back to older data';
  const order = compareIds(after, view.last);
  if (view.added < (seen ?? 0) || (order > 0 && !ahead)) return replaced;
  // Trimming takes the oldest entries first, so it has not passed an entry that is still there.
  if (order >= 0 || !onlyLaterEntries(view, after)) return undefined;
  if (seen === null) return 'was trimmed, perhaps of unread entries,';
  const lost = view.added - view.length - seen;
  if (lost < 0) return replaced;
  return lost > 0 ? `lost ${counted(lost, 'unread record')} to trimming` : undefined;
}

/** The position after the entries of `view`. */
export function advance(view: StreamView, { after, seen, end }: StreamPosition): StreamPosition {
  if (view.complete) return startAfter(view, end ?? (compareIds(after, view.last) > 0 ? after : view.last), end);
  return {
    after: String(view.entries.at(-1)![0]),
    seen: seen === null ? null : seen + view.entries.length,
    ahead: false,
    end,
  };
}
