/*
 * The http/dashboard/components folder holds the building blocks that the views share. None of them makes a request.
 *
 * This file has the card, from which every view is laid out. `table.tsx`, `dialog.tsx`, `icon.tsx` and `indicators.tsx`
 * are general, `action.tsx` has the button for requests that change the job, and `user-text.tsx`, `value.tsx` and
 * `error-text.ts` show a job's own data.
 *
 * Invariants:
 * - Everything works with the keyboard and a screen reader, and colour is never the only sign of a state.
 * - `UserText` escapes invisible characters, so that a job's data cannot hide or reorder what is on the page.
 */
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

/** The placeholder in a card that has nothing to show. */
export function Empty({ children }: { children: ComponentChildren }): VNode {
  return <p class="empty">{children}</p>;
}

/** A name and its value. */
export type Property = readonly [name: string, value: ComponentChildren];

/** Named values side by side. Entries that are `false` or `null` are left out. */
export function PropertyList({ properties }: { properties: readonly (Property | false | null)[] }): VNode {
  return (
    <dl class="property-list">
      {properties.map(
        (property) =>
          property && (
            <div key={property[0]}>
              <dt>{property[0]}</dt>
              <dd>{property[1]}</dd>
            </div>
          ),
      )}
    </dl>
  );
}
