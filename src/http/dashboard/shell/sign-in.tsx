import type { VNode } from 'preact';
import { useState } from 'preact/hooks';
import { accessOf, RequestError, token } from '../api.js';
import { Failure } from '../components/action.js';
import { Dialog } from '../components/dialog.js';
import { Icon } from '../components/icon.js';
import { Notice } from '../components/indicators.js';
import { useRequest } from '../use-request.js';
import { TokenForm } from './token-form.js';
import type { WatchedJob } from './use-job.js';

const NOT_ACCEPTED = 'The worker did not accept that token.';

/** Fills the page when the worker answers 401. */
export function SignIn({ signIn }: Pick<WatchedJob, 'signIn'>): VNode {
  const hasToken = token.get() !== null;
  return (
    <section class="splash sign-in" data-tone="info">
      <Icon name="lock" />
      <h2>This worker needs a token</h2>
      {hasToken && <Notice tone="critical">{NOT_ACCEPTED}</Notice>}
      <TokenForm onToken={signIn}>
        {hasToken && (
          <button type="button" onClick={() => signIn(null)}>
            Forget token
          </button>
        )}
      </TokenForm>
    </section>
  );
}

/** The button that shows that access is read-only, and opens a dialog for the full token. */
export function ReadOnly({ signIn }: Pick<WatchedJob, 'signIn'>): VNode {
  const [asking, setAsking] = useState(false);
  return (
    <>
      <button type="button" onClick={() => setAsking(true)}>
        <Icon name="lock" />
        Read-only
      </button>
      {asking && <FullAccess signIn={signIn} onClose={() => setAsking(false)} />}
    </>
  );
}

/** The dialog for the full token. The token is tested before it is stored, so a wrong one leaves the page as it was. */
function FullAccess({ signIn, onClose }: Pick<WatchedJob, 'signIn'> & { onClose(): void }): VNode {
  const [tried, request] = useRequest<void>();
  const tryToken = (value: string): void =>
    request(async () => {
      const access = await accessOf(value);
      if (access !== 'full')
        throw new RequestError('unauthorized', access ? 'That token is read-only too.' : NOT_ACCEPTED);
      signIn(value);
      onClose();
    });
  return (
    <Dialog title="Sign in with full access" onClose={onClose}>
      <p class="muted">This token can look, but cannot retry, discard, profile or take a savepoint.</p>
      <Failure error={tried.error} />
      <TokenForm onToken={tryToken}>
        <button type="button" onClick={onClose}>
          Cancel
        </button>
      </TokenForm>
    </Dialog>
  );
}
