/*
 * The http/dashboard/dead-letters folder is the view in which a user inspects, retries and discards dead letters.
 *
 * This file pages through the list and keeps the selection, and `letter.tsx` draws one row. `orders.tsx` confirms and
 * sends an order, which is a request to retry or discard some letters or all.
 *
 * Invariants:
 * - A list that shows letters is read again only when the user acts, so a click hits the letter that was meant. If the
 *   job's count differs from the list's, the Refresh button says so.
 * - A discard, and any order for all letters, is confirmed first.
 * - A retry overtakes older letters of the same key only if the user has chosen that.
 */
import type { VNode } from 'preact';
import { useEffect, useRef, useState } from 'preact/hooks';
import type { JobStatus } from '../../../observe/status.js';
import type { DeadLettersBody } from '../../bodies.js';
import { get } from '../api.js';
import { Action, Failure } from '../components/action.js';
import { Card, Empty } from '../components/card.js';
import { bytes, whole } from '../format.js';
import { useRequest } from '../use-request.js';
import { type Letter, LetterRow } from './letter.js';
import { useOrders } from './orders.js';

const PAGE_SIZE = '50';

/** One page of dead letters, with the buttons that retry or discard them. */
export function DeadLetters({ status }: { status: JobStatus }): VNode {
  const [cursors, setCursors] = useState<string[]>([]);
  const [page, request] = useRequest<DeadLettersBody>();
  const [selection, setSelection] = useState<ReadonlySet<string>>(new Set());
  const outcome = useRef<HTMLDivElement>(null);

  const cursor = cursors.at(-1);
  const read = (): void => request(() => get('dead-letters', { limit: PAGE_SIZE, ...(cursor && { cursor }) }));
  useEffect(read, [cursor]);
  const { letters = [], total = 0, next } = page.value ?? {};
  const outdated = useIsOutdated(status, page.value);
  // An empty page has no row that could move under the pointer, so it may update by itself.
  useEffect(() => {
    const isEmpty = !page.pending && letters.length === 0;
    if (isEmpty && cursor !== undefined && page.value) setCursors(cursors.slice(0, -1));
    else if (isEmpty && (page.error || (page.value && status.deadLetters > 0))) read();
  }, [status]);

  const orders = useOrders(total, () => {
    read();
    // The focused button is about to be removed with its letter.
    outcome.current?.focus({ preventScroll: true });
  });
  const pending = orders.pending || page.pending;
  const actionsFor = (chosen: Letter[] | 'all', suffix = ''): VNode => {
    const ids = chosen === 'all' ? chosen : chosen.map(({ id }) => id);
    return (
      <>
        <Action
          pending={pending}
          disabled={chosen !== 'all' && !chosen.some(({ retryable }) => retryable)}
          onClick={() => orders.submit({ verb: 'retry', ids })}
        >
          Retry{suffix}
        </Action>
        <Action
          pending={pending}
          disabled={chosen.length === 0}
          onClick={() => orders.submit({ verb: 'discard', ids })}
        >
          Discard{suffix}
        </Action>
      </>
    );
  };
  const select = (ids: string[], selected: boolean): void =>
    setSelection(new Set(selected ? [...selection, ...ids] : [...selection].filter((id) => !ids.includes(id))));
  const selected = letters.filter(({ id }) => selection.has(id));

  const tools = (
    <>
      {total > 0 && actionsFor('all', ' all')}
      <button type="button" class={outdated ? 'primary' : undefined} onClick={read}>
        {outdated ? `Refresh: there are ${whole(status.deadLetters)} now` : 'Refresh'}
      </button>
    </>
  );
  const { deadLetterBytes, maxDeadLetterBytes } = status;
  const size =
    deadLetterBytes > 0 && maxDeadLetterBytes
      ? `; ${bytes(deadLetterBytes)} of the ${bytes(maxDeadLetterBytes)} at which input pauses`
      : '';
  return (
    <Card title="Dead letters" hint={total > 0 && `${whole(total)} held, newest first${size}`} tools={tools}>
      <Failure error={page.error} />
      {page.value && letters.length === 0 && (
        <Empty>No dead letters. A message that fails its last retry is kept here, with its error.</Empty>
      )}
      {letters.length > 0 && (
        <>
          <div class="letters-head">
            <label>
              <input
                type="checkbox"
                checked={selected.length === letters.length}
                indeterminate={selected.length > 0 && selected.length < letters.length}
                onChange={({ currentTarget }) =>
                  select(
                    letters.map(({ id }) => id),
                    currentTarget.checked,
                  )
                }
              />
              {selected.length > 0 ? `${selected.length} selected` : `Select these ${letters.length}`}
            </label>
            <div class="tools">{actionsFor(selected, ' selected')}</div>
          </div>
          <ul aria-busy={page.pending}>
            {letters.map((letter) => (
              <LetterRow
                key={letter.id}
                letter={letter}
                status={status}
                selected={selection.has(letter.id)}
                onSelect={(isSelected) => select([letter.id], isSelected)}
              >
                {actionsFor([letter])}
              </LetterRow>
            ))}
          </ul>
        </>
      )}
      {(cursor !== undefined || next !== undefined) && (
        <div class="pager tools">
          <button type="button" disabled={cursor === undefined} onClick={() => setCursors(cursors.slice(0, -1))}>
            Newer
          </button>
          <button type="button" disabled={!next} onClick={() => page.pending || setCursors([...cursors, next!])}>
            Older
          </button>
        </div>
      )}
      <div ref={outcome} class="outcome" tabIndex={-1}>
        {orders.outcome}
      </div>
      {orders.dialog}
    </Card>
  );
}

/**
 * Whether the count in the status has differed from the page's total for two polls in a row. A single difference may
 * only mean that the page is newer than the status.
 */
function useIsOutdated(status: JobStatus, page: DeadLettersBody | undefined): boolean {
  const [times, setTimes] = useState(0);
  useEffect(() => setTimes(0), [page]);
  useEffect(() => setTimes((before) => (page && page.total !== status.deadLetters ? before + 1 : 0)), [status]);
  return times >= 2;
}
