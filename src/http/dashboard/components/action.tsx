import { type ComponentChildren, createContext, type VNode } from 'preact';
import { useContext } from 'preact/hooks';
import type { RequestError } from '../api.js';
import { Notice } from './indicators.js';
import { UserText } from './user-text.js';

/** Why nothing may be changed from this page now, if that is so. */
export const BarredContext = createContext<string | undefined>(undefined);

interface ActionProps {
  /** Without it, the button submits its form. */
  onClick?: () => void;
  look?: 'primary' | 'danger';
  /** Its request is under way. It keeps the focus, and does nothing. */
  pending?: boolean;
  disabled?: boolean;
  children: ComponentChildren;
}

/** A button for something that needs full access. */
export function Action({ onClick, look, pending = false, disabled = false, children }: ActionProps): VNode {
  const barred = useContext(BarredContext);
  return (
    <button
      type={onClick ? 'button' : 'submit'}
      class={look}
      disabled={disabled || barred !== undefined}
      aria-disabled={pending || undefined}
      title={barred}
      onClick={(event) => (pending ? event.preventDefault() : onClick?.())}
    >
      {children}
    </button>
  );
}

/** Why a request failed, if it did. */
export function Failure({ error }: { error: RequestError | undefined }): VNode | null {
  if (!error) return null;
  return (
    <Notice tone="critical">
      <UserText text={error.message} lines />
    </Notice>
  );
}
