import { setTimeout as sleep } from 'node:timers/promises';
import type { Source } from 'keyloom';

export interface Order {
  id: string;
  time: number;
  customer: string;
  product: string;
  amount: number;
  currency: string;
}

const REGIONS = ['europe', 'americas', 'asia'];
const TICK_MS = 50;

/** Made-up orders without end, which come in waves around `perSecond`. A split's position is a tick of the clock. */
export function madeUpOrders(perSecond: number): Source<Order, number> {
  return {
    bounded: false,
    splits: async () => REGIONS,
    async open(region, position, { signal }) {
      let tick = position ?? Math.floor(Date.now() / TICK_MS);
      return {
        async read() {
          const waitMs = ++tick * TICK_MS - Date.now();
          if (waitMs > 0) await sleep(waitMs, undefined, { signal });
          return { records: ordersOf(region, tick, perSecond), position: tick };
        },
        close: async () => {},
      };
    },
  };
}

/** The same region and tick always give the same orders, as a source that is replayed must. */
function ordersOf(region: string, tick: number, perSecond: number): Order[] {
  const time = tick * TICK_MS;
  const wave = 1 + 0.25 * Math.sin(time / 17_000) + 0.1 * Math.sin(time / 5000);
  let seed = ((tick * REGIONS.length + REGIONS.indexOf(region)) % 2_147_483_646) + 1;
  const random = (): number => {
    seed = (seed * 48_271) % 2_147_483_647;
    return seed / 2_147_483_647;
  };
  const length = Math.round((perSecond * wave * TICK_MS) / 1000 / REGIONS.length);
  return Array.from({ length }, (_, index) => ({
    id: `${region}-${tick}-${index}`,
    time: time - Math.floor(random() * 1000),
    customer: `customer-${Math.floor(random() ** 3 * 5000)}`,
    product: `product-${Math.floor(random() ** 2 * 400)}`,
    amount: Math.ceil(random() * 20_000) / 100,
    currency: index === 0 && tick % 1200 === 0 && region === 'asia' ? 'XTS' : 'EUR',
  }));
}
