import type { VNode } from 'preact';
import type { NodeStatus } from '../../../observe/status.js';
import { Pill, type Tone } from '../components/indicators.js';

type Kind = NonNullable<NodeStatus['progress']>;

const TONES: Record<Kind, Tone | undefined> = {
  idle: undefined,
  'keeping-up': 'ok',
  'catching-up': 'info',
  'falling-behind': 'warning',
  failing: 'critical',
};

/** Whether a node keeps up, in a word or two. */
export function Progress({ progress }: { progress: Kind }): VNode {
  return <Pill tone={TONES[progress]}>{progress.replace('-', ' ')}</Pill>;
}
