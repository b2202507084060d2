import type { ComponentChildren, VNode } from 'preact';
import { useState } from 'preact/hooks';
import type { JobStatus } from '../../../observe/status.js';
import type { DeadLettersBody } from '../../bodies.js';
import { PropertyList } from '../components/card.js';
import { errorLine, errorListing } from '../components/error-text.js';
import { Icon } from '../components/icon.js';
import { UserText } from '../components/user-text.js';
import { Listing, Value } from '../components/value.js';
import { counted, dateTime, moment } from '../format.js';
import { linkTo } from '../route.js';

/** A dead letter as the API lists it. */
export type Letter = DeadLettersBody['letters'][number];

interface LetterRowProps {
  letter: Letter;
  status: JobStatus;
  selected: boolean;
  onSelect(selected: boolean): void;
  /** The row's buttons. */
  children: ComponentChildren;
}

/** One dead letter: its error and where it happened. The row expands to show the message and the stack. */
export function LetterRow({ letter, status, selected, onSelect, children }: LetterRowProps): VNode {
  const [open, setOpen] = useState(false);
  const { operator, key, handler, timer, place, error, attempts, at } = letter;
  const isKeyed = key !== undefined && status.nodes.some(({ id, kind }) => id === operator && kind === 'step');
  return (
    <li class="letter">
      <input
        type="checkbox"
        aria-label={`Select the dead letter of ${operator} from ${dateTime(at)}`}
        checked={selected}
        onChange={({ currentTarget }) => onSelect(currentTarget.checked)}
      />
      <div>
        <button type="button" class="letter-error" aria-expanded={open} onClick={() => setOpen(!open)}>
          <Icon name="next" />
          <UserText text={errorLine(error)} max={200} />
        </button>
        <p class="letter-origin muted">
          <span>
            {operator}
            {handler !== undefined && `.${handler}`}
          </span>
          {key !== undefined && (
            <span>
              key{' '}
              <code>
                <UserText text={key} max={80} />
              </code>
            </span>
          )}
          {place !== undefined && <UserText text={place} max={200} />}
          <span>{moment(at, status.at)}</span>
          <span>{counted(attempts, 'attempt')}</span>
          {!letter.retryable && <span>cannot be retried</span>}
        </p>
      </div>
      <div class="tools">{children}</div>
      {open && (
        <div class="letter-details">
          {'value' in letter && (
            <>
              <h3>Message</h3>
              <Value value={letter.value} />
            </>
          )}
          <h3>Error</h3>
          <Listing text={errorListing(error)} />
          <PropertyList
            properties={[
              ['Id', <UserText key="id" text={letter.id} />],
              timer !== undefined && ['Timer', <UserText key="timer" text={timer} />],
              letter.time !== undefined && ['Event time', dateTime(letter.time)],
              error.code !== undefined && ['Code', <UserText key="code" text={error.code} />],
            ]}
          />
          {isKeyed && <a href={linkTo('keys', { step: operator, key })}>Look up this key</a>}
        </div>
      )}
    </li>
  );
}
