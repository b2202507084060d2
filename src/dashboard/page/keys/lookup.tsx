import type { VNode } from 'preact';
import { useEffect, useState } from 'preact/hooks';
import type { KeyBody } from '../../../http/shapes.js';
import type { JobStatus } from '../../../observe/status.js';
import { get } from '../api.js';
import { Failure } from '../parts/action.js';
import { Card, Empty } from '../parts/card.js';
import { linkTo } from '../route.js';
import { useRequest } from '../use-request.js';
import { KeyContents } from './key-contents.js';

interface LookupProps {
  status: JobStatus;
  step: string | null;
  chosenKey: string | null;
}

/** A form for a step and a key, and what is stored for the pair that the address names. */
export function Lookup({ status, step, chosenKey }: LookupProps): VNode {
  const steps = status.nodes.filter(({ kind }) => kind === 'step').map(({ id }) => id);
  const [draft, setDraft] = useState({ step, key: chosenKey ?? '' });
  const [found, request] = useRequest<{ body: KeyBody; at: number } | undefined>();
  const read = (): void =>
    request(async () => {
      if (step === null || chosenKey === null) return undefined;
      return { body: await get<KeyBody>('state', { operator: step, key: chosenKey }), at: Date.now() };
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
    if (draftStep === step && draft.key === chosenKey) read();
    else location.hash = linkTo('keys', { step: draftStep, key: draft.key });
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
          <KeyContents body={found.value.body} readAt={found.value.at} status={status} />
        </div>
      )}
    </Card>
  );
}
