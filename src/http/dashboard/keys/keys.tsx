/*
 * The http/dashboard/keys folder is the Keys view: which keys there are, what is stored for one, and how the load is
 * spread over them.
 *
 * `lookup.tsx` has the form and reads the key's state, which `key-contents.tsx` shows. `key-browser.tsx` pages through a
 * step's keys. `heat-map.tsx` draws the key groups, and this file lists the hottest keys. Both of those come from the
 * status.
 *
 * Invariants:
 * - The step and the key that are looked up are in the route, so other views can link to a key. So is the browser's
 *   query, which a look-up keeps.
 * - A key's state is read on request and not polled, so it is shown with the time of the read.
 * - A collection that the API has truncated is marked as such, with its full size.
 */
import type { VNode } from 'preact';
import type { HotKey, JobStatus } from '../../../observe/status.js';
import { Card, Empty } from '../components/card.js';
import { Meter } from '../components/indicators.js';
import { Table } from '../components/table.js';
import { UserText } from '../components/user-text.js';
import { amount, rate } from '../format.js';
import { linkTo } from '../route.js';
import { HeatMap } from './heat-map.js';
import { browsedIn, KeyBrowser } from './key-browser.js';
import { Lookup } from './lookup.js';

/** The status truncates a key that is longer than this. */
const MAX_HOT_KEY_CHARS = 200;

/** One key's state, and how the load is spread over keys and their groups. */
export function Keys({ status, params }: { status: JobStatus; params: URLSearchParams }): VNode {
  return (
    <>
      <Lookup status={status} step={params.get('step')} chosenKey={params.get('key')} kept={browsedIn(params)} />
      <KeyBrowser status={status} params={params} />
      <div class="halves">
        {status.keyGroups.length > 0 && <HeatMap status={status} />}
        <Card title="Hottest keys" hint="estimated from a sample">
          {status.hotKeys.length === 0 ? (
            <Empty>No key stands out at the moment.</Empty>
          ) : (
            <Table
              name="hottest keys"
              rows={status.hotKeys}
              keyOf={({ operator, keyGroup, key }) => `${operator} ${keyGroup} ${key}`}
              first={10}
              columns={[
                { title: 'Key', kind: 'prose', cell: (hot) => <KeyLink hot={hot} /> },
                { title: 'Step', cell: ({ operator }) => <span class="clipped short">{operator}</span> },
                { title: 'Group', kind: 'numeric', cell: ({ keyGroup }) => keyGroup },
                { title: 'Rate', kind: 'numeric', cell: ({ perSecond }) => rate(perSecond) },
                status.hotKeys.some(({ waiting }) => waiting > 1) && {
                  title: 'Waiting',
                  kind: 'numeric',
                  help: 'Its messages that wait for an earlier one',
                  cell: ({ waiting }) => amount(waiting),
                },
                { title: 'Share of step', cell: ({ share }) => <Meter share={share} warnAt={0.25} /> },
              ]}
            />
          )}
        </Card>
      </div>
    </>
  );
}

function KeyLink({ hot: { operator, key } }: { hot: HotKey }): VNode {
  const text = <UserText text={key} max={60} />;
  // A truncated key gets no link, which would look up another key.
  if (key.length >= MAX_HOT_KEY_CHARS && key.endsWith('…')) {
    return <code title={key}>{text}</code>;
  }
  return (
    <a href={linkTo('keys', { step: operator, key })}>
      <code>{text}</code>
    </a>
  );
}
