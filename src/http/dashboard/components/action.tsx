import { type ComponentChildren, createContext, type VNode } from 'preact';
import { useContext } from 'preact/hooks';
import type { RequestError } from '../api.js';
import { Notice } from './indicators.js';
import { UserText } from './user-text.js';

/** Why actions are disabled, or `undefined` while they are allowed. */
export const DisabledReasonContext = createContext<string | undefined>(undefined);

interface ActionProps {
  /** Without `onClick`, the button submits its form. */
  onClick?: () => void;
  look?: 'primary' | 'danger';
  /**
   * Whether the button's request is in flight. The button then ignores clicks but, unlike a disabled one, keeps the
   * focus.
   */
  pending?: boolean;
  disabled?: boolean;
  children: ComponentChildren;
}

/** A button for something that needs full access. */
export function Action({ onClick, look, pending = false, disabled = false, children }: ActionProps): VNode {
  const disabledReason = useContext(DisabledReasonContext);
  return (
    <button
      type={onClick ? 'button' : 'submit'}
      class={look}
      disabled={disabled || disabledReason !== undefined}
      aria-disabled={pending || undefined}
      title={disabledReason}
      onClick={(event) => (pending ? event.preventDefault() : onClick?.())}
    >
      {children}
    </button>
  );
}

/** The error of a request, or nothing if there is none. */
export function Failure({ error }: { error: RequestError | undefined }): VNode | null {
  if (!error) return null;
  return (
    <Notice tone="critical">
      <UserText text={error.message} lines />
    </Notice>
  );
}
