import { unlessAborted } from '../base/async/signal.js';
import { counted, type ErrorReport } from '../base/describe.js';
import { decode } from '../base/encoding/codec.js';
import type { Message } from '../dispatcher/frame.js';
import { keyGroupOf } from '../dispatcher/key-group.js';
import type { Retry } from '../engine/key-cell.js';
import { cellField } from '../state/tables.js';
import { fieldFetcher } from '../storage/redis/reads.js';
import { inspect } from '../storage/redis/record.js';
import type { JobView } from './job-view.js';

/** How long a `TimeoutError` may be delayed while its cause is looked up. */
const LOOKUP_TIMEOUT_MS = 250;
/** Bounds the load on Redis: when more keys than this time out at once, the rest get the generic cause. */
const MAX_LOOKUPS = 64;
const UNKNOWN = '`keyloom status` says what holds the job up';

/** Finds out why a call that Redis has taken got no reply in time. */
export class TimeoutCauses {
  /** The lookups under way, by cell. Calls to one key tend to time out together, and share a lookup. */
  private readonly lookups = new Map<string, Promise<string>>();

  constructor(private readonly job: JobView) {}

  /** A clause for the error's message. Never rejects. */
  async of({ route, key }: Message): Promise<string> {
    const field = cellField(route.operator, key);
    if (!this.lookups.has(field) && this.lookups.size < MAX_LOOKUPS) {
      const lookup = unlessAborted(this.lookUp(field, key), AbortSignal.timeout(LOOKUP_TIMEOUT_MS))
        .catch(() => UNKNOWN)
        .finally(() => this.lookups.delete(field));
      this.lookups.set(field, lookup);
    }
    return this.lookups.get(field) ?? UNKNOWN;
  }

  private async lookUp(field: string, key: string): Promise<string> {
    const { link, shards, definition } = this.job;
    const request = { group: keyGroupOf(key, definition.keyGroups), fields: [field] };
    const [{ workers }, heads] = await Promise.all([inspect(link, ['status']), fieldFetcher(shards, '')([request])]);
    if (workers === 0) return 'no worker is running';
    const retry = retryIn(heads[0]![0]);
    if (!retry) return `a worker is running, so the handler is slow or the job is behind; ${UNKNOWN}`;
    const [failures, , timer, error] = retry;
    if (failures === 0) return 'its key waits for other code; is a worker running with code that has this handler?';
    const failing = timer === undefined ? 'a message' : 'a timer';
    return `its key is retrying ${failing} that has failed ${counted(failures, 'time')}${lastError(error)}`;
  }
}

/** Reads only the head of the cell, since the messages that wait in its pages may be many. */
function retryIn(head: Buffer | undefined): Retry | undefined {
  const items = head ? decode<unknown[]>(head) : [];
  for (let at = 3; at < items.length; at += 3) if (items[at] === '$retry') return items[at + 2] as Retry;
  return undefined;
}

function lastError(error: ErrorReport | undefined): string {
  return error ? `, last with ${error.name}: ${error.message}` : '';
}
