import type { ComponentChildren, VNode } from 'preact';
import type { JobStatus } from '../../../observe/status.js';
import type { KeyBody } from '../../bodies.js';
import { Empty } from '../components/card.js';
import { errorLine } from '../components/error-text.js';
import { Notice, Pill } from '../components/indicators.js';
import { Table } from '../components/table.js';
import { UserText } from '../components/user-text.js';
import { Value } from '../components/value.js';
import { clock, counted, dateTime, duration, NONE, whole } from '../format.js';
import { ownerName } from '../workers/worker-name.js';

type Time = KeyBody['timers'][number]['at'];

const FIRST_ROWS = 10;

function timeText(time: Time): string {
  if (typeof time !== 'number') return time === 'Infinity' ? 'the end of time' : 'the start of time';
  const ms = ((time % 1000) + 1000) % 1000;
  return ms ? `${dateTime(time)}.${String(Math.floor(ms)).padStart(3, '0')}` : dateTime(time);
}

const firstOf = (count: number, total: number): string => `the first ${whole(count)} of ${whole(total)}`;

const NAME_COLUMN = {
  title: 'Name',
  cell: ({ name }: KeyBody['waiting'][number]) => (name === undefined ? NONE : <UserText text={name} max={80} />),
};

function repeatsOf({ everyMs, cron, zone }: KeyBody['timers'][number]): ComponentChildren {
  if (cron !== undefined) return <UserText text={`${cron} in ${zone}`} max={120} />;
  return everyMs ? `every ${duration(everyMs)}` : NONE;
}

interface KeyContentsProps {
  body: KeyBody;
  readAt: number;
  status: JobStatus;
  /** Shown only if the API has truncated a collection. */
  children: ComponentChildren;
}

/** Everything that one step holds for one key. */
export function KeyContents({ body, readAt, status, children }: KeyContentsProps): VNode {
  const { operator, key, keyGroup, state, windows, waiting, truncated } = body;
  const timers = body.timers.filter(({ internal }) => !internal);
  const isTruncated = Object.keys(truncated).some((path) => path !== 'timers' || timers.length > 0);
  const owner = status.keyGroups[keyGroup]?.worker ?? null;
  return (
    <section class="key-contents" aria-label="Stored for the key">
      <div class="card-head">
        <h3>
          <code>
            <UserText text={key} max={200} />
          </code>
        </h3>
        <p class="muted" role="status">
          in {operator}, key group {keyGroup}
          {owner !== null && `, on ${ownerName(status, owner)}`}; read at {clock(readAt)}
        </p>
      </div>
      {!body.found && <Empty>Nothing is stored for this key. Keys are matched exactly, with case and spaces.</Empty>}
      <WaitNotices body={body} />
      {isTruncated && children}
      <Part title="State" count={Object.keys(state).length}>
        <Table
          name="state"
          rows={Object.entries(state)}
          keyOf={([name]) => name}
          columns={[
            { title: 'Name', cell: ([name]) => name },
            {
              title: 'Value',
              kind: 'prose',
              cell: ([name, value]) => <TruncatedValue value={value} path={`state.${name}`} truncated={truncated} />,
            },
          ]}
        />
      </Part>
      <Part title="Timers" count={timers.length} total={truncated.timers}>
        <Table
          name="timers"
          rows={timers}
          first={FIRST_ROWS}
          columns={[
            { title: 'Name', kind: 'prose', cell: ({ name }) => <UserText text={name} max={80} /> },
            { title: 'By', cell: ({ kind }) => (kind === 'event-time' ? 'event time' : 'the clock') },
            { title: 'Due', cell: ({ at }) => timeText(at) },
            { title: 'Repeats', cell: repeatsOf },
          ]}
        />
      </Part>
      <Part title="Open windows" count={windows.length} total={truncated.windows}>
        <Table
          name="open windows"
          rows={windows}
          first={FIRST_ROWS}
          columns={[
            {
              title: 'Start',
              cell: ({ start, isSlice }) => (
                <span class="with-pills">
                  {timeText(start)}
                  {isSlice && <Pill>slice</Pill>}
                </span>
              ),
            },
            { title: 'End', cell: ({ end }) => timeText(end) },
            {
              title: 'Contents',
              kind: 'prose',
              cell: (window) => (
                <TruncatedValue
                  value={window.value}
                  path={`windows.${windows.indexOf(window)}.value`}
                  truncated={truncated}
                />
              ),
            },
          ]}
        />
      </Part>
      <Part title="Waiting messages" count={waiting.length} total={truncated.waiting}>
        <Table
          name="waiting messages"
          rows={waiting}
          first={FIRST_ROWS}
          columns={[
            { title: 'Handler', cell: ({ handler }) => handler ?? NONE },
            { title: 'Not before', cell: ({ notBefore }) => (notBefore === undefined ? NONE : timeText(notBefore)) },
            ...(waiting.some(({ name }) => name !== undefined) ? [NAME_COLUMN] : []),
            { title: 'Message', kind: 'prose', cell: ({ value }) => <Value value={value} /> },
          ]}
        />
      </Part>
    </section>
  );
}

/** Why the key's next message or timer does not run. */
function WaitNotices({ body: { pausedAt, rateLimitedUntil, retry } }: { body: KeyBody }): VNode {
  return (
    <>
      {pausedAt !== undefined && (
        <Notice tone="info">
          <strong>This key is paused,</strong> since {dateTime(pausedAt)}. Its messages and timers wait for{' '}
          <code>keyloom resume</code>.
        </Notice>
      )}
      {rateLimitedUntil !== undefined && (
        <Notice tone="info">
          <strong>This key is waiting for its rate limit,</strong> until {timeText(rateLimitedUntil)}.
        </Notice>
      )}
      {retry && <RetryNotice retry={retry} />}
    </>
  );
}

function RetryNotice({ retry }: { retry: NonNullable<KeyBody['retry']> }): VNode {
  const [lead, detail] = retryText(retry);
  return (
    <Notice tone="warning">
      <strong>{lead}</strong> Its {retry.timer === undefined ? 'first message' : 'timer'} {detail}.
      {retry.error && (
        <p>
          <UserText text={errorLine(retry.error)} lines />
        </p>
      )}
    </Notice>
  );
}

function retryText({ failures, at, next }: NonNullable<KeyBody['retry']>): [lead: string, detail: string] {
  const failed = `has failed ${counted(failures, 'time')}`;
  if (next === 'dead-letter') return ['This key was told to skip.', 'is about to become a dead letter'];
  if (next === 'on-failure') return ["This key's onFailure is pending.", `${failed}, and gets no further try`];
  if (failures === 0) return ['This key is waiting for other code.', 'needs a worker whose code can run it'];
  return ['This key is waiting for a retry.', `${failed}; the next try is due at ${dateTime(at)}`];
}

/**
 * A value, and how much of it was truncated. A window's value may have truncated parts, such as the sides of a join.
 */
function TruncatedValue({
  value,
  path,
  truncated,
}: { value: unknown; path: string } & Pick<KeyBody, 'truncated'>): VNode {
  const truncations = Object.entries(truncated).filter(
    ([at]) => at === path || (path.startsWith('windows.') && at.startsWith(`${path}.`)),
  );
  return (
    <>
      <Value value={value} />
      {truncations.map(([at, total]) => {
        const names = at === path ? [] : at.slice(path.length + 1).split('.');
        const shown = names.reduce((held, name) => Object(held)[name], value);
        return (
          <small key={at}>
            {names.length > 0 && `${names.join('.')}: `}
            {firstOf(Object.keys(Object(shown)).length, total)}
          </small>
        );
      })}
    </>
  );
}

interface PartProps {
  title: string;
  count: number;
  /** The full count, if the list was truncated. */
  total?: number | undefined;
  children: ComponentChildren;
}

function Part({ title, count, total, children }: PartProps): VNode | null {
  if (count === 0) return null;
  return (
    <>
      <h4>
        {title} <Pill>{total ? firstOf(count, total) : whole(count)}</Pill>
      </h4>
      {children}
    </>
  );
}
