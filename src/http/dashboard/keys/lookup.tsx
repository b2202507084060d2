import type { VNode } from 'preact';
import { useEffect, useState } from 'preact/hooks';
import type { JobStatus } from '../../../observe/status.js';
import type { KeyBody } from '../../bodies.js';
import { get } from '../api.js';
import { Failure } from '../components/action.js';
import { Card, Empty } from '../components/card.js';
import { Notice } from '../components/indicators.js';
import { whole } from '../format.js';
import { linkTo } from '../route.js';
import { useRequest } from '../use-request.js';
import { KeyContents } from './key-contents.js';

/** How many items of each collection are read at first, and after each "Show more". The last is the API's maximum. */
const LIMITS = [100, 1000, 10_000, 100_000];

interface LookupProps {
  status: JobStatus;
  step: string | null;
  chosenKey: string | null;
  /** Other parameters of the route, which a look-up leaves as they are. */
  kept: Record<string, string>;
}

/** A form for a step and a key, and what is stored for the pair that the route names. */
export function Lookup({ status, step, chosenKey, kept }: LookupProps): VNode {
  const steps = status.nodes.filter(({ kind }) => kind === 'step').map(({ id }) => id);
  const [draft, setDraft] = useState({ step, key: chosenKey ?? '' });
  const [found, request] = useRequest<{ body: KeyBody; at: number; limit: number } | undefined>();
  const read = (limit = LIMITS[0]!): void =>
    request(async () => {
      if (step === null || chosenKey === null) return undefined;
      const body = await get<KeyBody>('state', { operator: step, key: chosenKey, limit: String(limit) });
      return { body, at: Date.now(), limit };
    });
  useEffect(() => {
    setDraft({ step, key: chosenKey ?? '' });
    if (chosenKey !== null) scrollTo(0, 0);
    read();
  }, [step, chosenKey]);

  const draftStep = steps.find((id) => id === draft.step) ?? steps[0];
  if (draftStep === undefined) {
    return (
      <Card title="Look up a key">
        <Empty>This job has no step that keeps state.</Empty>
      </Card>
    );
  }
  const submit = (event: Event): void => {
    event.preventDefault();
    if (draftStep === step && draft.key === chosenKey) read(found.value?.limit);
    else location.hash = linkTo('keys', { ...kept, step: draftStep, key: draft.key });
  };
  return (
    <Card title="Look up a key" hint="its committed state, timers and open windows">
      <form class="card-body fields" onSubmit={submit}>
        <label>
          Step
          <select value={draftStep} onChange={({ currentTarget }) => setDraft({ ...draft, step: currentTarget.value })}>
            {steps.map((id) => (
              <option key={id}>{id}</option>
            ))}
          </select>
        </label>
        <label class="wide">
          Key
          <input
            value={draft.key}
            autocomplete="off"
            autocapitalize="off"
            spellcheck={false}
            onInput={({ currentTarget }) => setDraft({ ...draft, key: currentTarget.value })}
          />
        </label>
        <button type="submit" class="primary">
          Look up
        </button>
      </form>
      <Failure error={found.error} />
      {found.value && (
        <div aria-busy={found.pending}>
          <KeyContents body={found.value.body} readAt={found.value.at} status={status}>
            <TruncationNotice limit={found.value.limit} onMore={read} />
          </KeyContents>
        </div>
      )}
    </Card>
  );
}

function TruncationNotice({ limit, onMore }: { limit: number; onMore(limit: number): void }): VNode {
  const next = LIMITS.find((each) => each > limit);
  return (
    <Notice tone="warning">
      <strong>Not everything is shown.</strong> Each collection is cut to its first {whole(limit)} items.{' '}
      {next === undefined ? (
        <>
          <code>keyloom state</code> with <code>--limit</code> shows more.
        </>
      ) : (
        <button type="button" class="link" onClick={() => onMore(next)}>
          Show up to {whole(next)}
        </button>
      )}
    </Notice>
  );
}
