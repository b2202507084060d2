import type { ComponentChildren, VNode } from 'preact';
import { useId } from 'preact/hooks';

interface CardProps {
  title: string;
  /** A few words after the title. */
  hint?: ComponentChildren;
  /** Controls at the other end of the title's line. */
  tools?: ComponentChildren;
  children: ComponentChildren;
}

/** A titled part of a view. */
export function Card({ title, hint, tools, children }: CardProps): VNode {
  const id = useId();
  return (
    <section class="card" aria-labelledby={id}>
      <div class="card-head">
        <h2 id={id}>{title}</h2>
        {hint && <p class="muted">{hint}</p>}
        {tools && <div class="tools">{tools}</div>}
      </div>
      {children}
    </section>
  );
}

/** What stands in a card that has nothing to show. */
export function Empty({ children }: { children: ComponentChildren }): VNode {
  return <p class="empty">{children}</p>;
}

/** A name and its figure. */
export type Fact = readonly [name: string, value: ComponentChildren];

/** Named figures side by side. Those that are `false` or `null` are left out. */
export function Facts({ facts }: { facts: readonly (Fact | false | null)[] }): VNode {
  return (
    <dl class="facts">
      {facts.map(
        (fact) =>
          fact && (
            <div key={fact[0]}>
              <dt>{fact[0]}</dt>
              <dd>{fact[1]}</dd>
            </div>
          ),
      )}
    </dl>
  );
}
