import type { ComponentChildren, VNode } from 'preact';
import type { JobStatus } from '../../../observe/status.js';
import { Pill, type Tone } from '../components/indicators.js';
import { amount } from '../format.js';
import { linkTo, type View } from '../route.js';

const STATES: Record<JobStatus['state'], [text: string, tone?: Tone]> = {
  absent: ['No such job'],
  restoring: ['Restoring', 'warning'],
  damaged: ['Damaged', 'critical'],
  stopped: ['Stopped', 'warning'],
  running: ['Running', 'ok'],
  finished: ['Finished', 'info'],
};

interface HeaderProps {
  job: string | undefined;
  /** `undefined` while the status is stale. */
  state: JobStatus['state'] | undefined;
  /** The header's buttons. */
  children: ComponentChildren;
}

/** The job's name and state. */
export function Header({ job, state, children }: HeaderProps): VNode {
  const [text, tone] = state ? STATES[state] : ['State unknown'];
  return (
    <div class="masthead">
      <img src="icon.svg" alt="Keyloom" width="26" height="26" />
      <h1 title={job}>{job ?? 'Keyloom'}</h1>
      {job !== undefined && <Pill tone={tone}>{text}</Pill>}
      <div class="tools">{children}</div>
    </div>
  );
}

/** A link to each view, with the counts of findings, workers and dead letters. */
export function Tabs({ view, status, live }: { view: View; status: JobStatus; live: boolean }): VNode {
  const tab = (target: View, name: string, count = 0, tone?: Tone): VNode => (
    <a href={linkTo(target)} aria-current={target === view ? 'page' : undefined}>
      {name} {live && count > 0 && <Pill tone={tone}>{amount(count)}</Pill>}
    </a>
  );
  return (
    <nav aria-label="Views">
      {tab('overview', 'Overview', status.findings.length, status.findings[0]?.severity)}
      {tab('workers', 'Workers', status.workers.length)}
      {tab('keys', 'Keys')}
      {tab('checkpoints', 'Checkpoints')}
      {tab('dead-letters', 'Dead letters', status.deadLetters, 'warning')}
    </nav>
  );
}
