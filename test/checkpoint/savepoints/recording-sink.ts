import type { Delivery, Sink } from 'keyloom';

/** Exactly-once in every lane of every instance. */
export function recordingSink<T>(lines: T[], delivery?: Delivery): Sink<T> {
  const lanes = new Map<string, { position?: string; writers: number }>();
  return {
    delivery,
    async open({ instance, lane }) {
      const own = lanes.get(`${instance} ${lane}`) ?? { writers: 0 };
      lanes.set(`${instance} ${lane}`, own);
      const writer = ++own.writers;
      return {
        position: own.position,
        async write(batch) {
          const taken: T[] = [];
          for await (const { records } of batch.chunks) taken.push(...records);
          if (writer !== own.writers) throw new Error('A newer writer has taken over.');
          lines.push(...taken);
          own.position = batch.position;
        },
        close: async () => {},
      };
    },
  };
}
