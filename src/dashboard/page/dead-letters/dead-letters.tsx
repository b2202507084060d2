import type { VNode } from 'preact';
import { useEffect, useRef, useState } from 'preact/hooks';
import type { DeadLettersBody, SettledBody } from '../../../http/shapes.js';
import type { JobStatus } from '../../../observe/status.js';
import { get, post } from '../api.js';
import { counted, whole } from '../format.js';
import { Action, Failure } from '../parts/action.js';
import { Card, Empty } from '../parts/card.js';
import { Dialog } from '../parts/dialog.js';
import { Notice } from '../parts/signals.js';
import { useRequest } from '../use-request.js';
import { type Letter, LetterRow } from './letter.js';

const PAGE_SIZE = '50';

/** The dead letters, to retry or discard. The list never moves by itself, so a click hits the letter that was meant. */
export function DeadLetters({ status }: { status: JobStatus }): VNode {
  const [cursors, setCursors] = useState<string[]>([]);
  const [page, request] = useRequest<DeadLettersBody>();
  const [settled, requestSettling] = useRequest<SettledBody>();
  const [selection, setSelection] = useState<ReadonlySet<string>>(new Set());
  const [doomed, setDoomed] = useState<Letter[] | null>(null);
  const outcome = useRef<HTMLDivElement>(null);

  const cursor = cursors.at(-1);
  const read = (): void => request(() => get('dead-letters', { limit: PAGE_SIZE, ...(cursor && { cursor }) }));
  useEffect(read, [cursor]);
  const { letters = [], total = 0, next } = page.value ?? {};
  const outdated = useDisagreement(status, page.value);
  useEffect(() => {
    const hasNothingToMove = !page.pending && letters.length === 0;
    if (hasNothingToMove && cursor !== undefined && page.value) setCursors(cursors.slice(0, -1));
    else if (hasNothingToMove && (page.error || (page.value && status.deadLetters > 0))) read();
  }, [status]);

  const settle = (verb: 'retry' | 'discard', chosen: Letter[]): void =>
    requestSettling(() =>
      post<SettledBody>(`dead-letters/${verb}`, { ids: chosen.map(({ id }) => id) }).finally(() => {
        read();
        // The button that had the focus is about to go.
        outcome.current?.focus({ preventScroll: true });
      }),
    );
  const actionsFor = (chosen: Letter[], suffix = ''): VNode => (
    <>
      <Action
        pending={settled.pending || page.pending}
        disabled={!chosen.some(({ retryable }) => retryable)}
        onClick={() => settle('retry', chosen)}
      >
        Retry{suffix}
      </Action>
      <Action
        pending={settled.pending || page.pending}
        disabled={chosen.length === 0}
        onClick={() => setDoomed(chosen)}
      >
        Discard{suffix}
      </Action>
    </>
  );
  const select = (ids: string[], selected: boolean): void =>
    setSelection(new Set(selected ? [...selection, ...ids] : [...selection].filter((id) => !ids.includes(id))));
  const selected = letters.filter(({ id }) => selection.has(id));

  const refresh = (
    <button type="button" class={outdated ? 'primary' : undefined} onClick={read}>
      {outdated ? `Refresh: there are ${whole(status.deadLetters)} now` : 'Refresh'}
    </button>
  );
  return (
    <Card title="Dead letters" hint={total > 0 && `${whole(total)} held, newest first`} tools={refresh}>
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
        <Failure error={settled.error} />
        {settled.value && !settled.pending && <Outcome results={settled.value.results} />}
      </div>
      {doomed && (
        <Dialog title={`Discard ${counted(doomed.length, 'dead letter')}?`} onClose={() => setDoomed(null)}>
          <p class="muted">A discarded message is deleted without being processed. This cannot be undone.</p>
          <div class="tools">
            <button type="button" onClick={() => setDoomed(null)}>
              Cancel
            </button>
            <Action
              look="danger"
              onClick={() => {
                setDoomed(null);
                settle('discard', doomed);
              }}
            >
              Discard
            </Action>
          </div>
        </Dialog>
      )}
    </Card>
  );
}

/** Whether the job's count has differed from the list's twice running. Once may only mean that the list is newer. */
function useDisagreement(status: JobStatus, page: DeadLettersBody | undefined): boolean {
  const [times, setTimes] = useState(0);
  useEffect(() => setTimes(0), [page]);
  useEffect(() => setTimes((before) => (page && page.total !== status.deadLetters ? before + 1 : 0)), [status]);
  return times >= 2;
}

function Outcome({ results }: SettledBody): VNode {
  const count = (wanted: SettledBody['results'][number]['outcome']): number =>
    results.filter(({ outcome }) => outcome === wanted).length;
  const sentences = [
    count('retried') &&
      `Sent ${counted(count('retried'), 'dead letter')} back to the job. What fails again returns here.`,
    count('discarded') && `Discarded ${counted(count('discarded'), 'dead letter')}.`,
    count('missing') && `${whole(count('missing'))} had already been retried or discarded.`,
    count('not-retryable') && `${whole(count('not-retryable'))} cannot be retried.`,
  ];
  const tone = count('missing') + count('not-retryable') > 0 ? 'warning' : 'ok';
  return <Notice tone={tone}>{sentences.filter(Boolean).join(' ')}</Notice>;
}
