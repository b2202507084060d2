import type { Operator } from '../../actors/operator.js';
import { FEW } from '../../state/few.js';
import type { Row } from '../../state/rows.js';
import type { Fold } from './fold.js';
import { type Grid, sliceStart } from './grid.js';
import type { StoredWindow } from './open-window.js';

// Nearly every record falls into a window that is open and has not ended, and only changes its accumulator. These take
// such a record with the same result as `SlicedWindows` and `TriggeredWindows`, and leave any other to them.

type Absorb = NonNullable<Operator['absorb']>;
type Add = NonNullable<Fold['addAlone']>;

export function intoSlice(grid: Grid, add: Add): Absorb {
  return (rows, _, record, time, watermark, copier) => {
    if (time <= watermark) return false;
    const first = grid.firstAt(time);
    const last = grid.lastAt(time);
    const slice = first <= last && rows.find(sliceStart(grid, first, last));
    if (!slice) return false;
    rows.update(slice, add(copier, slice.value, record));
    return true;
  };
}

/** For the default trigger, whose only timer is at the session's end. */
export function intoSession(gapMs: (record: unknown) => number, add: Add): Absorb {
  return (rows, timers, record, time, watermark, copier) => {
    if (rows.size > FEW) return false;
    const reach = time + gapMs(record);
    let session: Row<StoredWindow> | undefined;
    for (let page = rows.firstPage; page; page = page.next) {
      for (const row of page.rows as Row<StoredWindow>[]) {
        if ((row.key as number) > reach || row.value[0] < time) continue;
        if (session || (row.key as number) > time) return false;
        session = row;
      }
    }
    if (!session || session.value.length > 3 || session.value[0] - 1 <= watermark) return false;
    const end = Math.max(session.value[0], reach);
    rows.update(session, [end, add(copier, session.value[1], record), [end - 1]] satisfies StoredWindow);
    // A key's only timer is that of its only session. Moving it saves a firing that would come too soon.
    if (rows.size === 1) timers.postponeOnly(end - 1);
    return true;
  };
}
