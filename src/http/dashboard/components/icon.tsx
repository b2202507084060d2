import type { VNode } from 'preact';

const RING = 'M8 1.75a6.25 6.25 0 1 0 0 12.5 6.25 6.25 0 0 0 0-12.5Z';

const PATHS = {
  ok: `${RING}M5.3 8.2l1.9 1.9 3.5-3.9`,
  warning: 'M8 2 1.5 13.5h13L8 2ZM8 6.5v3M8 11.5v.01',
  critical: 'M5.4 1.75h5.2l3.65 3.65v5.2l-3.65 3.65H5.4L1.75 10.6V5.4ZM8 5v3.5M8 11v.01',
  info: `${RING}M8 7.5V11M8 5v.01`,
  source: 'M1.5 8h8M7 5l3 3-3 3M9.5 2.5h3a1 1 0 0 1 1 1v9a1 1 0 0 1-1 1h-3',
  step: 'M8 1.75 13.5 5v6L8 14.25 2.5 11V5ZM2.5 5 8 8l5.5-3M8 8v6.25',
  sink: 'M6.5 8h8M11.5 5l3 3-3 3M6.5 2.5h-3a1 1 0 0 0-1 1v9a1 1 0 0 0 1 1h3',
  light:
    'M8 5.25a2.75 2.75 0 1 0 0 5.5 2.75 2.75 0 0 0 0-5.5ZM8 1.5v1M8 13.5v1M1.5 8h1M13.5 8h1' +
    'M3.4 3.4l.7.7M11.9 11.9l.7.7M3.4 12.6l.7-.7M11.9 4.1l.7-.7',
  dark: 'M13.5 9.5A5.75 5.75 0 0 1 6.5 2.5a5.75 5.75 0 1 0 7 7Z',
  savepoint: 'M4 2h8v12l-4-3-4 3Z',
  lock: 'M3.5 7h9v6.5h-9ZM5.5 7V5a2.5 2.5 0 0 1 5 0v2',
  close: 'M4 4l8 8M12 4l-8 8',
  next: 'M6 3.5 10.5 8 6 12.5',
};

/** The name of an icon. */
export type IconName = keyof typeof PATHS;

/** A decorative icon. Screen readers skip it, so the text beside it must say the same. */
export function Icon({ name }: { name: IconName }): VNode {
  return (
    <svg class="icon" viewBox="0 0 16 16" aria-hidden="true">
      <path d={PATHS[name]} />
    </svg>
  );
}
