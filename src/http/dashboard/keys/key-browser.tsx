import type { VNode } from 'preact';
import { useEffect, useState } from 'preact/hooks';
import type { JobStatus } from '../../../observe/status.js';
import type { KeyEntryBody, KeysBody } from '../../key-bodies.js';
import { get } from '../api.js';
import { Failure } from '../components/action.js';
import { Card, Empty } from '../components/card.js';
import { Table } from '../components/table.js';
import { UserText } from '../components/user-text.js';
import { whole } from '../format.js';
import { linkTo } from '../route.js';
import { useRequest } from '../use-request.js';

const PAGE_SIZE = '25';
const MAX_KEY_CHARS = 60;
/** How many pieces of state a row shows, and how much of each. The key's own view has the rest. */
const MAX_FIELDS = 8;
const MAX_VALUE_CHARS = 60;

/** The parameters of the route that say what the browser lists. `list` is the step. */
export function browsedIn(params: URLSearchParams): Record<string, string> {
  return Object.fromEntries([...params].filter(([name]) => ['list', 'prefix', 'where'].includes(name)));
}

/** A form for a step, a prefix and a filter, and the pages of keys that the route's query finds. */
export function KeyBrowser({ status, params }: { status: JobStatus; params: URLSearchParams }): VNode | null {
  const steps = status.nodes.filter(({ kind }) => kind === 'step').map(({ id }) => id);
  const browsed = browsedIn(params);
  const { list, prefix = '', where = '' } = browsed;
  const [draft, setDraft] = useState({ list, prefix, where });
  const [page, request] = useRequest<(KeysBody & { operator: string; cursors: string[] }) | undefined>();
  /** Reads the page that the last of these cursors leads to. */
  const read = (cursors: string[]): void =>
    request(async () => {
      if (list === undefined) return undefined;
      const cursor = cursors.at(-1);
      const query = { operator: list, prefix, limit: PAGE_SIZE, ...(where && { where }), ...(cursor && { cursor }) };
      return { ...(await get<KeysBody>('keys', query)), operator: list, cursors };
    });
  useEffect(() => {
    setDraft({ list, prefix, where });
    read([]);
  }, [list, prefix, where]);

  const draftStep = steps.find((id) => id === (draft.list ?? params.get('step'))) ?? steps[0];
  if (draftStep === undefined) return null;
  const submit = (event: Event): void => {
    event.preventDefault();
    const asked = { list: draftStep, prefix: draft.prefix, where: draft.where.trim() };
    if (asked.list === list && asked.prefix === prefix && asked.where === where) read([]);
    else location.hash = linkTo('keys', asked);
  };
  const field = (label: string, name: 'prefix' | 'where', placeholder?: string): VNode => (
    <label class="wide">
      {label}
      <input
        value={draft[name]}
        placeholder={placeholder}
        autocomplete="off"
        autocapitalize="off"
        spellcheck={false}
        onInput={({ currentTarget }) => setDraft({ ...draft, [name]: currentTarget.value })}
      />
    </label>
  );
  // Unlike a disabled button, one that is only marked so keeps the focus when the last page is reached.
  const turn = (label: string, cursors: string[] | undefined): VNode => (
    <button
      type="button"
      aria-disabled={!cursors || undefined}
      onClick={() => cursors && !page.pending && read(cursors)}
    >
      {label}
    </button>
  );
  const { keys = [], next, operator = '', cursors = [] } = page.value ?? {};
  return (
    <Card title="Browse keys" hint="those that hold state, unsorted">
      <form class="card-body fields" onSubmit={submit}>
        <label>
          Step
          <select value={draftStep} onChange={({ currentTarget }) => setDraft({ ...draft, list: currentTarget.value })}>
            {steps.map((id) => (
              <option key={id}>{id}</option>
            ))}
          </select>
        </label>
        {field('Prefix', 'prefix')}
        {field('Filter on state', 'where', 'such as status=paid')}
        <button type="submit" class="primary">
          List
        </button>
      </form>
      <Failure error={page.error} />
      {page.value && (
        <div aria-busy={page.pending}>
          {keys.length === 0 ? (
            <Empty>{emptyText(next !== undefined, cursors.length > 0, prefix + where !== '')}</Empty>
          ) : (
            <Table
              name="keys"
              rows={keys}
              keyOf={({ key }) => key}
              columns={[
                {
                  title: 'Key',
                  kind: 'prose',
                  cell: ({ key }) => (
                    <a href={linkTo('keys', { ...browsed, step: operator, key })}>
                      <code>
                        <UserText text={key} max={MAX_KEY_CHARS} />
                      </code>
                    </a>
                  ),
                },
                { title: 'State', kind: 'prose', cell: (entry) => <Preview entry={entry} /> },
              ]}
            />
          )}
          <div class="pager tools">
            {turn('Previous', cursors.length > 0 ? cursors.slice(0, -1) : undefined)}
            {turn('Next', next === undefined ? undefined : [...cursors, next])}
            <span class="muted" role="status">
              Page {whole(cursors.length + 1)}: {whole(keys.length)} {keys.length === 1 ? 'key' : 'keys'}
            </span>
          </div>
        </div>
      )}
    </Card>
  );
}

function emptyText(hasNext: boolean, hasPrevious: boolean, isNarrowed: boolean): string {
  if (hasNext) return 'Nothing found so far. Next searches further.';
  if (hasPrevious) return 'There are no further keys.';
  return isNarrowed ? 'No key matches.' : 'No key of this step holds state.';
}

function Preview({ entry: { state = {}, error } }: { entry: KeyEntryBody }): VNode {
  if (error) return <UserText text={error.message} />;
  const fields = Object.entries(state);
  return (
    <div class="preview">
      {fields.slice(0, MAX_FIELDS).map(([name, value]) => (
        <span key={name}>
          <span class="muted">
            <UserText text={name} />
          </span>{' '}
          <code>
            <UserText text={JSON.stringify(value)} max={MAX_VALUE_CHARS} />
          </code>
        </span>
      ))}
      {fields.length > MAX_FIELDS && <span class="muted">and {fields.length - MAX_FIELDS} more</span>}
    </div>
  );
}
