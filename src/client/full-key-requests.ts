import { keyGroupOf } from '../dispatcher/key-group.js';
import { keyFull } from '../engine/held-keys.js';
import { cellField, FULL_INDEX, Hold } from '../state/tables.js';
import type { Link } from '../storage/redis/link.js';
import type { TupleValue } from '../storage/redis/protocol.js';
import type { PendingRequest } from './pending-request.js';

const fieldOf = ({ message }: PendingRequest): string => cellField(message.route.operator, message.key);

/** The cells that these requests are for, by key group. */
export function cellsOf(requests: Iterable<PendingRequest>, keyGroups: number): { group: number; fields: string[] }[] {
  const groups = new Map<number, Set<string>>();
  for (const request of requests) {
    const group = keyGroupOf(request.message.key, keyGroups);
    groups.set(group, (groups.get(group) ?? new Set<string>()).add(fieldOf(request)));
  }
  return Array.from(groups, ([group, fields]) => ({ group, fields: [...fields] }));
}

/** One shard's requests that wait for their own key to have room. They stand aside, so that other keys' go ahead. */
export class FullKeyRequests {
  private readonly byField = new Map<string, PendingRequest[]>();

  get isEmpty(): boolean {
    return this.byField.size === 0;
  }

  /** Sets aside or refuses the requests for these keys, and returns the others. */
  sortOut(requests: PendingRequest[], fullKeys: readonly TupleValue<'FullKey'>[]): PendingRequest[] {
    const holds = new Map(fullKeys.map(({ field, hold }) => [field, hold]));
    return requests.filter((request) => {
      const hold = holds.get(fieldOf(request));
      if (hold !== undefined) this.holdOrRefuse(request, hold === Hold.fullAndRefusing);
      return hold === undefined;
    });
  }

  /** Sets aside the requests whose key already has some that wait, which keeps their order. Returns the others. */
  holdBehind(requests: PendingRequest[]): PendingRequest[] {
    if (this.isEmpty) return requests;
    return requests.filter((request) => {
      const isBehind = this.byField.has(fieldOf(request));
      if (isBehind) this.holdOrRefuse(request, false);
      return !isBehind;
    });
  }

  /** Asks Redis which of the keys have room again, and hands their requests to `requeue`. */
  async release(link: Link, keyGroups: number, requeue: (requests: PendingRequest[]) => void): Promise<void> {
    for (const [field, requests] of this.byField) {
      const waiting = requests.filter(({ stage }) => stage === 'queued');
      if (waiting.length > 0) this.byField.set(field, waiting);
      else this.byField.delete(field);
    }
    const firsts = Array.from(this.byField.values(), ([first]) => first!);
    for (const { group, fields } of cellsOf(firsts, keyGroups)) {
      const holds = await link.call((redis) => redis.zmscore(link.keys.table(group, FULL_INDEX), fields));
      const open = fields.filter((_, at) => holds[at] === null);
      const released = open.flatMap((field) => this.byField.get(field) ?? []);
      for (const field of open) this.byField.delete(field);
      requeue(released.filter(({ stage }) => stage === 'queued'));
    }
  }

  private holdOrRefuse(request: PendingRequest, keyRefuses: boolean): void {
    const { route, key } = request.message;
    // A request that was sent before may have run, so it must not be told that it was refused.
    if ((keyRefuses || request.refusesWhenFull) && request.sentTo === undefined) {
      request.reject(keyFull(route.operator, key));
      return;
    }
    request.reset();
    request.waitsForKey = true;
    const waiting = this.byField.get(fieldOf(request));
    if (waiting) waiting.push(request);
    else this.byField.set(fieldOf(request), [request]);
  }
}
