import type { VNode } from 'preact';
import { useEffect, useState } from 'preact/hooks';
import type { RequestError } from '../api.js';
import { Icon } from '../components/icon.js';
import { Notice } from '../components/indicators.js';
import { UserText } from '../components/user-text.js';
import { moment, relative } from '../format.js';

/** Why there is no live status, in a few words, and what the user can do. */
export function explain(error: RequestError | undefined): { title: string; advice: string } {
  switch (error?.code) {
    case undefined:
      return { title: 'Waiting for the worker', advice: 'It may be too busy to answer.' };
    case 'unreachable':
      return {
        title: 'The worker is unreachable',
        advice: "If the job has not finished or been stopped, other workers may still run it: try another's address.",
      };
    case 'unavailable':
      return { title: 'Redis is unavailable', advice: 'The job goes on by itself once Redis is back.' };
    case 'starting':
      return { title: 'The worker is starting', advice: 'If this lasts, its log says what it waits for.' };
    case 'stopping':
      return { title: 'The worker is stopping', advice: "Other workers may go on: try another's address." };
    default:
      return { title: 'The figures cannot be read', advice: '' };
  }
}

/** The banner above a status that is no longer live. `since` is when that status was read. */
export function StaleBanner({ error, since }: { error: RequestError | undefined; since: number }): VNode {
  const [now, setNow] = useState(Date.now);
  useEffect(() => {
    const timer = setInterval(() => setNow(Date.now()), 1000);
    return () => clearInterval(timer);
  }, []);
  const { title, advice } = explain(error);
  return (
    <Notice tone={error ? 'critical' : 'warning'}>
      <strong>{title}.</strong> The figures below are from {moment(since, now)}
      <span aria-hidden="true">, {relative(since, now)}</span>.
      <p>
        {error && <UserText text={error.message} max={300} />} {advice}
      </p>
    </Notice>
  );
}

/** Fills the page when polling fails and no status has been read yet. */
export function Outage({ error }: { error: RequestError }): VNode {
  const { title, advice } = explain(error);
  return (
    <section class="splash" data-tone="critical" role="alert">
      <Icon name="critical" />
      <h2>{title}</h2>
      <p>
        <UserText text={error.message} />
      </p>
      <p class="muted">{advice} This page keeps trying.</p>
    </section>
  );
}
