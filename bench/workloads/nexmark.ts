// An auction site in the manner of Nexmark: of 50 events, one is a new person, three are auctions and the rest bids.
import { fixedWindows, sessions, type TimedPayment } from './windows.js';
import { draw, entryOf, firstOf, timeAt, type Workload } from './workload.js';

export interface Person {
  type: 'person';
  id: number;
  name: string;
  city: string;
  time: number;
}

export interface Auction {
  type: 'auction';
  id: number;
  seller: number;
  item: string;
  reserve: number;
  time: number;
}

export interface Bid {
  type: 'bid';
  auction: number;
  bidder: number;
  price: number;
  channel: string;
  time: number;
}

export type SiteEvent = Person | Auction | Bid;

// The same figures stand in flink/Nexmark.java.
export const PERIOD_MS = 10_000;
export const HOP_MS = 2000;
const OPEN_AUCTIONS = 100;
const ACTIVE_PEOPLE = 1000;
const CHANNELS = ['web', 'phone', 'tablet', 'partner'];

/** One of the `recent` newest ids, or in `hotPercent` of cases the one that is popular now. */
function pick(index: number, salt: number, newest: number, recent: number, hotPercent: number): number {
  if (draw(index, salt, 100) < hotPercent) return newest - (newest % 100);
  return newest - draw(index, salt + 1, Math.min(recent, newest + 1));
}

function eventAt(index: number): SiteEvent {
  const [round, place, time] = [Math.floor(index / 50), index % 50, timeAt(index)];
  if (place === 0)
    return { type: 'person', id: round, name: `user-${round}`, city: `city-${draw(index, 5, 50)}`, time };
  if (place <= 3) {
    const [id, seller] = [3 * round + place - 1, pick(index, 6, round, ACTIVE_PEOPLE, 75)];
    return { type: 'auction', id, seller, item: `item-${id}`, reserve: draw(index, 8, 100_000), time };
  }
  return {
    type: 'bid',
    auction: pick(index, 9, 3 * round + 2, OPEN_AUCTIONS, 50),
    bidder: pick(index, 11, round, ACTIVE_PEOPLE, 75),
    price: draw(index, 13, 100_000_000),
    channel: CHANNELS[draw(index, 14, CHANNELS.length)]!,
    time,
  };
}

function* bidsBy(field: 'auction' | 'bidder', events: number): Generator<TimedPayment> {
  for (const event of firstOf(events, eventAt)) {
    if (event.type === 'bid') yield { key: String(event[field]), amount: 0, time: event.time };
  }
}

const periodOf = (time: number): number => time - (time % PERIOD_MS);

const QUERIES = {
  /** The auction with the most bids in the last 10 s, every 2 s. A tie goes to the lowest id. */
  *q5(events: number) {
    const counts = new Map<number, { end: number; auction: number; bids: number }[]>();
    for (const { key, end, count } of fixedWindows(bidsBy('auction', events), PERIOD_MS, HOP_MS)) {
      entryOf(counts, end, () => []).push({ end, auction: Number(key), bids: count });
    }
    for (const each of counts.values()) yield each.sort((a, b) => b.bids - a.bids || a.auction - b.auction)[0]!;
  },
  /** The highest bid of each 10 s. A tie goes to the lowest auction, and then the lowest bidder. */
  *q7(events: number) {
    const best = new Map<number, Bid>();
    for (const bid of firstOf(events, eventAt)) {
      if (bid.type !== 'bid') continue;
      const held = best.get(periodOf(bid.time));
      const ahead = held ? bid.price - held.price || held.auction - bid.auction || held.bidder - bid.bidder : 1;
      if (ahead > 0) best.set(periodOf(bid.time), bid);
    }
    for (const [start, { auction, bidder, price }] of best) yield { start, auction, bidder, price };
  },
  /** The auctions that people opened in the same 10 s in which they joined. */
  *q8(events: number) {
    for (const auction of firstOf(events, eventAt)) {
      if (auction.type !== 'auction') continue;
      const { id, name, time } = eventAt(50 * auction.seller) as Person;
      const start = periodOf(time);
      if (start === periodOf(auction.time)) yield { start, person: id, name, auction: auction.id };
    }
  },
  /** How many bids each bidder made in each session, with a gap of 10 s. */
  *q11(events: number) {
    for (const { key, start, end, count } of sessions(bidsBy('bidder', events), PERIOD_MS)) {
      yield { bidder: Number(key), start, end, bids: count };
    }
  },
};

export function nexmark(job: keyof typeof QUERIES): Workload {
  return { job, sequence: 'nexmark', eventAt, expected: QUERIES[job] };
}
