/*
 * The http/dashboard/shell folder is the frame around the views: the header, the tabs, signing in, and what is shown
 * when there is no fresh status.
 *
 * `use-job.ts` polls the status, and this file passes it to the view that the route names. `outage.tsx` explains why
 * polling fails, `ended.tsx` covers a worker that ended with its job, and `sign-in.tsx` a missing or read-only token.
 *
 * Invariants:
 * - A view is rendered only with the status of a job that exists, and never after the token has been refused.
 * - When polling fails, the last status stays on the page under a banner that gives its age.
 * - Buttons that change the job are disabled unless the status is live and the token gives full access.
 */
import type { VNode } from 'preact';
import { useEffect, useErrorBoundary, useState } from 'preact/hooks';
import type { JobStatus } from '../../../observe/status.js';
import { token } from '../api.js';
import { Checkpoints } from '../checkpoints/checkpoints.js';
import { SavepointButton, Savepoints } from '../checkpoints/savepoints.js';
import { DisabledReasonContext } from '../components/action.js';
import { Icon } from '../components/icon.js';
import { Notice } from '../components/indicators.js';
import { DeadLetters } from '../dead-letters/dead-letters.js';
import { clock, counted } from '../format.js';
import { Keys } from '../keys/keys.js';
import { Overview } from '../overview/overview.js';
import { RestoreNotice } from '../overview/restore-notice.js';
import { type Route, useRoute } from '../route.js';
import { ThemeContext, useTheme } from '../theme.js';
import { Workers } from '../workers/workers.js';
import { EndedBanner, EndedView } from './ended.js';
import { Header, Tabs } from './header.js';
import { explain, Outage, StaleBanner } from './outage.js';
import { ReadOnly, SignIn } from './sign-in.js';
import { useJob, type WatchedJob } from './use-job.js';

/** The whole dashboard. */
export function App(): VNode {
  const job = useJob();
  const route = useRoute();
  const [theme, toggleTheme] = useTheme();
  const [savepointsTaken, setSavepointsTaken] = useState(0);
  const { worker, error, live, at, hasEnded } = job;
  const isCurrent = live || hasEnded;
  const lockedOut = error?.code === 'unauthorized';
  const status = lockedOut ? undefined : job.value;
  const name = lockedOut ? undefined : (status?.job ?? worker?.job);
  const exists = status !== undefined && status.state !== 'absent';
  const readOnly = !lockedOut && worker?.access === 'read';
  const outage = hasEnded ? 'The job has finished, and its worker has ended.' : `${explain(error).title}.`;
  const disabledReason = readOnly ? 'This token is read-only.' : live ? undefined : outage;

  const problems = status?.findings.length ? counted(status.findings.length, 'problem') : undefined;
  const finished = status?.state === 'finished' && 'Finished';
  const title = [...(status && !isCurrent ? ['Not live'] : [finished, problems]), name, 'Keyloom']
    .filter(Boolean)
    .join(' · ');
  useEffect(() => {
    document.title = title;
  }, [title]);

  const other = theme === 'dark' ? 'light' : 'dark';
  return (
    <ThemeContext.Provider value={theme}>
      <DisabledReasonContext.Provider value={disabledReason}>
        <header>
          <Header job={name} state={isCurrent ? status?.state : undefined}>
            {live && <span class="live">Live, {clock(at!)}</span>}
            {readOnly && <ReadOnly signIn={job.signIn} />}
            {!lockedOut && token.get() !== null && (
              <button type="button" class="plain" onClick={() => job.signIn(null)}>
                Forget token
              </button>
            )}
            <button type="button" class="plain" aria-label={`Use the ${other} theme`} onClick={toggleTheme}>
              <Icon name={other} />
            </button>
            {exists && status.checkpoints.everyMs !== null && (
              <SavepointButton onTaken={() => setSavepointsTaken((count) => count + 1)} />
            )}
          </Header>
          {exists && <Tabs view={route.view} status={status} live={isCurrent} />}
        </header>
        <div class="banner">
          {hasEnded && <EndedBanner since={at!} />}
          {status && !isCurrent && <StaleBanner error={error} since={at!} />}
        </div>
        <main data-stale={status !== undefined && !isCurrent}>
          {exists ? (
            <Views key={route.view} route={route} status={status} job={job} savepointsTaken={savepointsTaken} />
          ) : (
            <NoStatus job={job} />
          )}
        </main>
        <footer>
          <span>Keyloom {worker?.version}</span>
          <span>Times are in {Intl.DateTimeFormat().resolvedOptions().timeZone}</span>
          <a href="v1/openapi.json">HTTP API</a>
          <a href="licenses.txt">Licences</a>
        </footer>
      </DisabledReasonContext.Provider>
    </ThemeContext.Provider>
  );
}

interface ViewsProps {
  route: Route;
  status: JobStatus;
  job: WatchedJob;
  savepointsTaken: number;
}

function Views({
  route: { view, params },
  status,
  job: { live, worker, hasEnded },
  savepointsTaken,
}: ViewsProps): VNode {
  // Without an error boundary, a view that throws would stay as last drawn, under a header that says it is live.
  const [failure] = useErrorBoundary(reportError);
  if (failure) {
    return (
      <Notice tone="critical">
        <strong>This view could not be drawn.</strong> If the workers have been upgraded, reload the page.
      </Notice>
    );
  }
  if (hasEnded && (view === 'keys' || view === 'dead-letters')) return <EndedView view={view} status={status} />;
  switch (view) {
    case 'overview':
      return <Overview status={status} live={live || hasEnded} node={params.get('node')} />;
    case 'workers':
      return <Workers status={status} server={worker} />;
    case 'keys':
      return <Keys status={status} params={params} />;
    case 'dead-letters':
      return <DeadLetters status={status} />;
    case 'checkpoints':
      return (
        <>
          <RestoreNotice status={status} />
          <Checkpoints status={status} />
          {status.checkpoints.everyMs !== null && !hasEnded && <Savepoints taken={savepointsTaken} />}
        </>
      );
  }
}

/** Fills the page while there is no job to show: the sign-in form, an outage, or a note that the job is absent. */
function NoStatus({ job: { value, error, signIn } }: { job: WatchedJob }): VNode {
  if (error?.code === 'unauthorized') return <SignIn signIn={signIn} />;
  if (value) {
    return (
      <section class="splash" data-tone="info">
        <Icon name="info" />
        <h2>Redis does not hold this job</h2>
        <p class="muted">It appears here as soon as a worker has created it, or has begun to restore it.</p>
      </section>
    );
  }
  return error ? <Outage error={error} /> : <p class="splash muted">Loading…</p>;
}
