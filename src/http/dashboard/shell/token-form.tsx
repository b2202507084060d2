import type { ComponentChildren, VNode } from 'preact';
import { useLayoutEffect, useRef } from 'preact/hooks';

interface TokenFormProps {
  onToken(token: string): void;
  /** Further buttons. */
  children?: ComponentChildren;
}

/** Asks for a token. */
export function TokenForm({ onToken, children }: TokenFormProps): VNode {
  const input = useRef<HTMLInputElement>(null);
  useLayoutEffect(() => input.current!.focus(), []);
  const submit = (event: Event): void => {
    event.preventDefault();
    onToken(input.current!.value.trim());
    input.current!.select();
  };
  return (
    <form onSubmit={submit}>
      <label>
        Token
        <input
          ref={input}
          type="password"
          required
          autocomplete="off"
          pattern="\s*[!-~]+\s*"
          title="A token has no spaces or accented letters."
        />
      </label>
      <p class="muted">It is kept for this tab only.</p>
      <div class="tools">
        {children}
        <button type="submit" class="primary">
          Sign in
        </button>
      </div>
    </form>
  );
}
