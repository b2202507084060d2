import type { VNode } from 'preact';
import { useState } from 'preact/hooks';
import type { Finding, JobStatus } from '../../../observe/status.js';
import { Icon } from '../components/icon.js';
import { Notice } from '../components/indicators.js';
import { UserText } from '../components/user-text.js';
import { counted } from '../format.js';
import { linkTo } from '../route.js';

const SHOWN_AT_FIRST = 3;

/** The diagnosis: what is wrong and what to do about it. Only a live status may say that nothing is wrong. */
export function Findings({ status, live }: { status: JobStatus; live: boolean }): VNode | null {
  const [all, setAll] = useState(false);
  const { findings } = status;
  const note = live && <StateNote status={status} />;
  if (findings.length === 0 && !note) return null;
  const hidden = findings.length - SHOWN_AT_FIRST;
  return (
    <section class="findings" aria-label="Diagnosis">
      {note}
      {(all ? findings : findings.slice(0, SHOWN_AT_FIRST)).map((finding, at) => (
        <FindingCard key={`${at} ${finding.kind}`} finding={finding} />
      ))}
      {hidden > 0 && (
        <button type="button" class="more" onClick={() => setAll(!all)}>
          {all ? 'Show fewer' : `Show ${counted(hidden, 'more finding')}`}
        </button>
      )}
    </section>
  );
}

function StateNote({ status: { state, findings, deadLetters, current, nodes } }: { status: JobStatus }): VNode | null {
  const letters = deadLetters > 0 && (
    <>
      The job holds <a href={linkTo('dead-letters')}>{counted(deadLetters, 'dead letter')}</a>.
    </>
  );
  if (state === 'restoring') {
    return (
      <Notice tone="info">
        <strong>The job is being restored.</strong> It goes on by itself once its state is back in Redis.
      </Notice>
    );
  }
  if (state === 'finished') {
    return (
      <Notice tone={findings.length > 0 ? 'info' : 'ok'}>
        <strong>The job has finished.</strong> All its input is processed, and its output delivered. {letters}
      </Notice>
    );
  }
  if (state !== 'running' || findings.length > 0) return null;
  const behind = nodes.filter(({ progress }) => progress === 'catching-up').map(({ id }) => id);
  if (behind.length > 0) {
    return (
      <Notice tone="info">
        <strong>Catching up.</strong> Earlier input is being worked off in {behind.join(', ')}. {letters}
      </Notice>
    );
  }
  const isQuiet = current.readPerSecond === 0 && current.processedPerSecond === 0;
  return (
    <Notice tone="ok">
      <strong>No problems found.</strong> {isQuiet && 'No records are arriving at the moment.'} {letters}
    </Notice>
  );
}

function FindingCard({ finding }: { finding: Finding }): VNode {
  const { severity, title, detail, advice } = finding;
  const link = linkFor(finding);
  return (
    <article class="finding" data-tone={severity}>
      <Icon name={severity} />
      <div>
        <h2>
          <span class="unseen">{severity}: </span>
          <UserText text={title} />
        </h2>
        <p class="muted">
          <UserText text={detail} />
        </p>
      </div>
      <div class="advice">
        <h3>What to do</h3>
        <p>
          {advice.split('`').map((part, at) => (at % 2 === 0 ? part : <code key={at}>{part}</code>))}{' '}
          {link && (
            <a href={link.href}>
              {link.text}
              <Icon name="next" />
            </a>
          )}
        </p>
      </div>
    </article>
  );
}

function linkFor({ kind, node }: Finding): { href: string; text: string } | undefined {
  if (kind === 'hot-key')
    return { href: linkTo('keys', node === null ? undefined : { step: node }), text: 'See the keys' };
  if (kind.startsWith('dead-letters')) return { href: linkTo('dead-letters'), text: 'See the dead letters' };
  if (kind === 'unresponsive-worker' || kind === 'workers-crashing')
    return { href: linkTo('workers'), text: 'See the workers' };
  if (kind.endsWith('-checkpoints')) return { href: linkTo('checkpoints'), text: 'See the checkpoints' };
  if (kind === 'unsafe-redis') return { href: linkTo('workers'), text: 'See Redis' };
  return node === null ? undefined : { href: linkTo('overview', { node }), text: 'See its figures' };
}
