// What the input must give, computed in one pass with no part of Keyloom.
import { bookingId, regionOf, SESSION_GAP_MS, TOTAL_EVERY_MS, type Transfer, type WindowRow } from './workload.js';

/** A booking as far as it does not depend on timing. */
export interface Entry {
  account: string;
  amount: number;
  /** The booking that leads to this one, and how long a timer holds it back. */
  after?: string;
  holdMs?: number | undefined;
}

/** The bookings of these transfers, by id. */
export function entriesOf(transfers: Transfer[]): Map<string, Entry> {
  const entries = new Map<string, Entry>();
  for (const transfer of transfers) {
    for (const [stop, { account, holdMs }] of transfer.stops.entries()) {
      const [into, out] = [bookingId(transfer, stop, 'in'), bookingId(transfer, stop, 'out')];
      const onward = transfer.amount - stop;
      if (stop > 0) entries.set(into, { account, amount: onward + 1, after: bookingId(transfer, stop - 1, 'out') });
      if (stop < transfer.stops.length - 1)
        entries.set(out, { account, amount: -onward, ...(stop > 0 && { after: into, holdMs }) });
    }
  }
  return entries;
}

export function sessionsOf(transfers: Transfer[]): WindowRow[] {
  const sessions: WindowRow[] = [];
  const latest = new Map<string, WindowRow>();
  for (const { stops, time, amount } of transfers.toSorted((a, b) => a.time - b.time)) {
    const key = stops[0]!.account;
    let session = latest.get(key);
    if (!session || time > session.end) {
      session = { key, start: time, end: 0, value: 0 };
      sessions.push(session);
      latest.set(key, session);
    }
    session.end = time + SESSION_GAP_MS;
    session.value += amount;
  }
  return sessions;
}

/** A session counts towards the window that holds its last millisecond. */
export function totalsOf(sessions: WindowRow[]): WindowRow[] {
  const totals = new Map<string, WindowRow>();
  for (const { key, end, value } of sessions) {
    const start = Math.floor((end - 1) / TOTAL_EVERY_MS) * TOTAL_EVERY_MS;
    const name = `${regionOf(key)} ${start}`;
    if (!totals.has(name)) totals.set(name, { key: regionOf(key), start, end: start + TOTAL_EVERY_MS, value: 0 });
    totals.get(name)!.value += value;
  }
  return [...totals.values()].sort((a, b) => a.start - b.start);
}
