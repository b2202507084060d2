import type { ComponentChildren, VNode } from 'preact';
import { useState } from 'preact/hooks';
import type { SettledAllBody, SettledBody } from '../../bodies.js';
import { post, type RequestError } from '../api.js';
import { Action, Failure } from '../components/action.js';
import { Dialog } from '../components/dialog.js';
import { Notice } from '../components/indicators.js';
import { counted, whole } from '../format.js';
import { useRequest } from '../use-request.js';

/** A request to retry or discard dead letters. `older` is the API's option for a retry. */
export interface Order {
  verb: 'retry' | 'discard';
  ids: string[] | 'all';
  older?: 'leave' | 'include';
}

type Counts = SettledAllBody & { missing: number; overtaking: number };

/** Submits orders, and renders the confirmation dialog before an order and the outcome after it. */
export interface Orders {
  submit(order: Order): void;
  pending: boolean;
  dialog: VNode | null;
  outcome: VNode;
}

/** `total` is how many letters the job holds, and `onEnded` is called after each request. */
export function useOrders(total: number, onEnded: () => void): Orders {
  const [settled, request] = useRequest<Counts | undefined>();
  const [unconfirmed, setUnconfirmed] = useState<Order | null>(null);
  const close = (): void => setUnconfirmed(null);
  const carryOut = (order: Order): void => {
    close();
    request(async () => {
      try {
        return await send(order);
      } catch (error) {
        if ((error as RequestError).code !== 'out-of-order') throw error;
        setUnconfirmed(order);
        return undefined;
      } finally {
        onEnded();
      }
    });
  };
  return {
    submit: (order) => (order.verb === 'discard' || order.ids === 'all' ? setUnconfirmed(order) : carryOut(order)),
    pending: settled.pending,
    dialog: unconfirmed && <Confirmation order={unconfirmed} total={total} onAnswer={carryOut} onClose={close} />,
    outcome: (
      <>
        <Failure error={settled.error} />
        {settled.pending && <Notice tone="info">Working on it…</Notice>}
        {settled.value && !settled.pending && <Outcome {...settled.value} />}
      </>
    ),
  };
}

/** Unless the user has chosen `older`, the worker is told to refuse a retry that would overtake older letters. */
async function send({ verb, ids, older }: Order): Promise<Counts> {
  if (ids === 'all')
    return { ...(await post<SettledAllBody>(`dead-letters/${verb}-all`, {})), missing: 0, overtaking: 0 };
  const body = verb === 'retry' ? { ids, older: older ?? 'refuse' } : { ids };
  const { results } = await post<SettledBody>(`dead-letters/${verb}`, body);
  const count = (wanted: SettledBody['results'][number]['outcome']): number =>
    results.filter(({ outcome }) => outcome === wanted).length;
  return {
    retried: count('retried'),
    discarded: count('discarded'),
    notRetryable: count('not-retryable'),
    missing: count('missing'),
    overtaking: results.filter(({ overtakes }) => overtakes).length,
  };
}

interface ConfirmationProps {
  order: Order;
  total: number;
  onAnswer(order: Order): void;
  onClose(): void;
}

function Confirmation({ order, total, onAnswer, onClose }: ConfirmationProps): VNode {
  const { verb, ids } = order;
  const which = ids === 'all' ? `all ${counted(total, 'dead letter')}` : counted(ids.length, 'dead letter');
  const ask = (title: string, text: string, answers: ComponentChildren): VNode => (
    <Dialog title={title} onClose={onClose}>
      <p class="muted">{text}</p>
      <div class="tools">
        <button type="button" onClick={onClose}>
          Cancel
        </button>
        {answers}
      </div>
    </Dialog>
  );
  if (verb === 'discard') {
    return ask(
      `Discard ${which}?`,
      'A discarded message is deleted without being processed. This cannot be undone.',
      <Action look="danger" onClick={() => onAnswer(order)}>
        Discard
      </Action>,
    );
  }
  if (ids === 'all') {
    return ask(
      `Retry ${which}?`,
      "Each key's messages go again in the order in which they failed. Letters that cannot be retried are kept.",
      <Action look="primary" onClick={() => onAnswer(order)}>
        Retry
      </Action>,
    );
  }
  return ask(
    'Retry the older letters first?',
    'The same keys have older dead letters. If you retry those later, old messages run after newer ones, and may overwrite what they did.',
    <>
      <Action onClick={() => onAnswer({ ...order, older: 'leave' })}>Leave the older ones</Action>
      <Action look="primary" onClick={() => onAnswer({ ...order, older: 'include' })}>
        Retry in order
      </Action>
    </>,
  );
}

function Outcome({ retried, discarded, notRetryable, missing, overtaking }: Counts): VNode {
  const sentences = [
    retried && `Sent ${counted(retried, 'dead letter')} back to the job. What fails again returns here.`,
    overtaking && `${whole(overtaking)} went ahead of older letters of the same key, which are kept.`,
    discarded && `Discarded ${counted(discarded, 'dead letter')}.`,
    missing && `${whole(missing)} had already been retried or discarded.`,
    notRetryable && `${whole(notRetryable)} cannot be retried.`,
  ];
  const tone = missing + notRetryable + overtaking > 0 ? 'warning' : 'ok';
  return <Notice tone={tone}>{sentences.filter(Boolean).join(' ') || 'There were no dead letters left.'}</Notice>;
}
