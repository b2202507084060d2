import type { VNode } from 'preact';
import { useEffect, useErrorBoundary, useState } from 'preact/hooks';
import type { JobStatus } from '../../../observe/status.js';
import { token } from '../api.js';
import { Checkpoints } from '../checkpoints/checkpoints.js';
import { SavepointButton, Savepoints } from '../checkpoints/savepoints.js';
import { DeadLetters } from '../dead-letters/dead-letters.js';
import { clock, counted } from '../format.js';
import { Keys } from '../keys/keys.js';
import { Overview } from '../overview/overview.js';
import { BarredContext } from '../parts/action.js';
import { Dialog } from '../parts/dialog.js';
import { Icon } from '../parts/icon.js';
import { Notice } from '../parts/signals.js';
import { type Route, useRoute } from '../route.js';
import { ThemeContext, useTheme } from '../theme.js';
import { Workers } from '../workers/workers.js';
import { Header, Tabs } from './header.js';
import { explain, Outage, StaleBanner } from './outage.js';
import { TokenForm } from './token-form.js';
import { useJob, type WatchedJob } from './use-job.js';

/** The whole dashboard. */
export function App(): VNode {
  const job = useJob();
  const route = useRoute();
  const [theme, toggleTheme] = useTheme();
  const [savepointsTaken, setSavepointsTaken] = useState(0);
  const { worker, error, live, at } = job;
  const lockedOut = error?.code === 'unauthorized';
  const status = lockedOut ? undefined : job.value;
  const name = lockedOut ? undefined : (status?.job ?? worker?.job);
  const exists = status !== undefined && status.state !== 'absent';
  const readOnly = !lockedOut && worker?.access === 'read';
  const barred = readOnly ? 'This token is read-only.' : live ? undefined : `${explain(error).title}.`;

  const problems = status?.findings.length ? counted(status.findings.length, 'problem') : undefined;
  const title = [status && !live ? 'Not live' : problems, name, 'Keyloom'].filter(Boolean).join(' · ');
  useEffect(() => {
    document.title = title;
  }, [title]);

  const other = theme === 'dark' ? 'light' : 'dark';
  return (
    <ThemeContext.Provider value={theme}>
      <BarredContext.Provider value={barred}>
        <header>
          <Header job={name} state={live ? status?.state : undefined}>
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
          {exists && <Tabs view={route.view} status={status} live={live} />}
        </header>
        <div class="banner">{status && !live && <StaleBanner error={error} since={at!} />}</div>
        <main data-stale={status !== undefined && !live}>
          {exists ? (
            <Views key={route.view} route={route} status={status} job={job} savepointsTaken={savepointsTaken} />
          ) : (
            <NoFigures job={job} />
          )}
        </main>
        <footer>
          <span>Keyloom {worker?.version}</span>
          <span>Times are in {Intl.DateTimeFormat().resolvedOptions().timeZone}</span>
          <a href="v1/openapi.json">HTTP API</a>
          <a href="licenses.txt">Licences</a>
        </footer>
      </BarredContext.Provider>
    </ThemeContext.Provider>
  );
}

interface ViewsProps {
  route: Route;
  status: JobStatus;
  job: WatchedJob;
  savepointsTaken: number;
}

function Views({ route: { view, params }, status, job: { live, worker }, savepointsTaken }: ViewsProps): VNode {
  // Without this, a view that throws would stay as it was last drawn, under a header that says it is live.
  const [failure] = useErrorBoundary(reportError);
  if (failure) {
    return (
      <Notice tone="critical">
        <strong>This view could not be drawn.</strong> If the workers have been upgraded, reload the page.
      </Notice>
    );
  }
  switch (view) {
    case 'overview':
      return <Overview status={status} live={live} node={params.get('node')} />;
    case 'workers':
      return <Workers status={status} server={worker} />;
    case 'keys':
      return <Keys status={status} params={params} />;
    case 'dead-letters':
      return <DeadLetters status={status} />;
    case 'checkpoints':
      return (
        <>
          <Checkpoints status={status} />
          {status.checkpoints.everyMs !== null && <Savepoints taken={savepointsTaken} />}
        </>
      );
  }
}

function NoFigures({ job: { value, error, signIn } }: { job: WatchedJob }): VNode {
  if (error?.code === 'unauthorized') {
    return (
      <section class="splash sign-in" data-tone="info">
        <Icon name="lock" />
        <h2>This worker needs a token</h2>
        {token.get() !== null && <Notice tone="critical">The worker did not accept that token.</Notice>}
        <TokenForm onToken={signIn} />
      </section>
    );
  }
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

function ReadOnly({ signIn }: Pick<WatchedJob, 'signIn'>): VNode {
  const [asking, setAsking] = useState(false);
  const close = (): void => setAsking(false);
  return (
    <>
      <button type="button" onClick={() => setAsking(true)}>
        <Icon name="lock" />
        Read-only
      </button>
      {asking && (
        <Dialog title="Sign in with full access" onClose={close}>
          <p class="muted">This token can look, but cannot retry, discard, profile or take a savepoint.</p>
          <TokenForm
            onToken={(value) => {
              signIn(value);
              close();
            }}
          >
            <button type="button" onClick={close}>
              Cancel
            </button>
          </TokenForm>
        </Dialog>
      )}
    </>
  );
}
