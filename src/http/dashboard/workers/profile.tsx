import type { VNode } from 'preact';
import { useState } from 'preact/hooks';
import type { WorkerBody } from '../../bodies.js';
import { post } from '../api.js';
import { Action, Failure } from '../components/action.js';
import { Card } from '../components/card.js';
import { Notice } from '../components/indicators.js';
import { useRequest } from '../use-request.js';
import { processName } from './worker-name.js';

const SECONDS = [2, 10, 30, 60];

/** Records a CPU profile of the worker that serves the page, and saves it as a file. */
export function Profile({ server }: { server: WorkerBody }): VNode {
  const [seconds, setSeconds] = useState(10);
  const [saved, request] = useRequest<string>();
  const submit = (event: Event): void => {
    event.preventDefault();
    request(() => post('profile', { seconds }, save));
  };
  return (
    <Card title="CPU profile" hint={`of ${processName(server)}, which serves this page; each worker profiles itself`}>
      <form class="card-body fields" onSubmit={submit}>
        <label>
          Length
          <select value={seconds} onChange={({ currentTarget }) => setSeconds(Number(currentTarget.value))}>
            {SECONDS.map((choice) => (
              <option key={choice} value={choice}>
                {choice} s
              </option>
            ))}
          </select>
        </label>
        <Action pending={saved.pending}>{saved.pending ? 'Recording…' : 'Record a profile'}</Action>
      </form>
      <Failure error={saved.error} />
      {saved.value && !saved.pending && (
        <Notice tone="ok">
          Saved as <code>{saved.value}</code>. Open it in VS Code, or in the Performance panel of Chrome's DevTools.
        </Notice>
      )}
    </Card>
  );
}

async function save(response: Response): Promise<string> {
  const link = document.createElement('a');
  link.download = response.headers.get('content-disposition')?.match(/filename="(.+?)"/)?.[1] ?? 'worker.cpuprofile';
  link.href = URL.createObjectURL(await response.blob());
  link.click();
  // The browser reads the file some time after the click.
  setTimeout(() => URL.revokeObjectURL(link.href), 60_000);
  return link.download;
}
