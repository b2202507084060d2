import type { ComponentChildren, VNode } from 'preact';
import { percent } from '../format.js';
import { Icon } from './icon.js';

/** The severity that selects a colour. Text or an icon always gives it too. */
export type Tone = 'ok' | 'info' | 'warning' | 'critical';

/** A word in a coloured capsule, grey without a tone. */
export function Pill({ tone, children }: { tone?: Tone | undefined; children: ComponentChildren }): VNode {
  return (
    <span class="pill" data-tone={tone}>
      {children}
    </span>
  );
}

/** A message with an icon, which a screen reader speaks when it appears. */
export function Notice({ tone, children }: { tone: Tone; children: ComponentChildren }): VNode {
  return (
    <div class="notice" data-tone={tone} role={tone === 'critical' ? 'alert' : 'status'}>
      <Icon name={tone} />
      <div>{children}</div>
    </div>
  );
}

interface MeterProps {
  share: number;
  /** The label. The default is the percentage. */
  text?: string;
  /** The share from which the bar has the warning colour. */
  warnAt?: number;
}

/** A share from 0 to 1 as a bar with a label. */
export function Meter({ share, text = percent(share), warnAt = 0.8 }: MeterProps): VNode {
  return (
    <span class="meter" data-tone={share >= warnAt ? 'warning' : 'info'}>
      <span class="meter-track">
        <span style={{ width: `${Math.min(share, 1) * 100}%` }} />
      </span>
      <span class="meter-text">{text}</span>
    </span>
  );
}
