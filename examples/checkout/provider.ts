/** Stands in for a payment provider's API. It fails the first try at each refund, and ignores repeats of a key. */
export const provider = {
  refunds: new Map<string, { charge: string }>(),
  tried: new Set<string>(),

  async refund(charge: string, { idempotencyKey }: { idempotencyKey: string }): Promise<void> {
    if (!this.tried.has(idempotencyKey)) {
      this.tried.add(idempotencyKey);
      throw new Error('The provider answered 503.');
    }
    this.refunds.set(idempotencyKey, { charge });
  },
};
