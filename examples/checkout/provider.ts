import { once } from 'node:events';
import { TerminalError } from 'keyloom';

export type Provider = Pick<typeof provider, 'charge' | 'refund'>;

/**
 * Stands in for a payment provider's API. It never answers for the card 'hangs', fails the first try at each refund, and
 * ignores repeats of a key.
 */
export const provider = {
  refunds: new Map<string, { charge: string }>(),
  tried: new Set<string>(),

  /** `id` names the charge, so a repeat takes no money. */
  async charge(id: string, card: string, signal: AbortSignal): Promise<void> {
    if (card === 'declined') throw new TerminalError(`The card for ${id} was declined.`, { code: 'declined' });
    if (card === 'hangs') await once(signal, 'abort');
    signal.throwIfAborted();
  },

  async refund(charge: string, { idempotencyKey }: { idempotencyKey: string }): Promise<void> {
    if (!this.tried.has(idempotencyKey)) {
      this.tried.add(idempotencyKey);
      throw new Error('The provider answered 503.');
    }
    this.refunds.set(idempotencyKey, { charge });
  },
};
