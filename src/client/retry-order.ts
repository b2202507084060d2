import { decode } from '../base/encoding/codec.js';
import { isRepeatedFailure, type StoredLetter } from '../dispatcher/dead-letter.js';
import { cellField, DEAD_LETTER_TABLE } from '../state/tables.js';
import { fieldFetcher } from '../storage/redis/reads.js';
import type { Shards } from '../storage/redis/shards.js';
import { byAge, type LetterSortKey, type LocatedLetter, locateUpTo } from './read-dead-letters.js';

// A key's letters are retried in the order in which their messages first failed. That is the order of the letters
// themselves, except that a retry which has failed again keeps the place of its first letter.

/** How many letters are read in one request. */
const LETTERS_PER_READ = 200;

/** A letter that can be retried. */
interface Retryable {
  readonly letter: LocatedLetter;
  /** Identifies the letter's operator and key. */
  readonly cell: string;
  /** The time and id of the message's first dead letter. */
  readonly firstFailure: LetterSortKey;
}

/** The letters that retrying some others would overtake: those of the same keys whose messages failed earlier. */
export interface Overtaken {
  letters: LocatedLetter[];
  /** For each chosen letter that overtakes any, how many. */
  counts: Map<string, number>;
}

/** Puts letters in the order in which they must be retried. */
export async function inRetryOrder(shards: Shards, letters: LocatedLetter[]): Promise<LocatedLetter[]> {
  const repeated = letters.filter(({ id }) => isRepeatedFailure(id));
  const firstFailures = new Map<LocatedLetter, LetterSortKey>();
  for await (const { letter, firstFailure } of retryableOf(shards, repeated)) firstFailures.set(letter, firstFailure);
  return letters.toSorted((a, b) => byAge(firstFailures.get(a) ?? a, firstFailures.get(b) ?? b));
}

/** Finds the letters that a retry of only `chosen` would overtake. */
export async function overtakenBy(shards: Shards, chosen: LocatedLetter[]): Promise<Overtaken> {
  const byCell = new Map<string, Retryable[]>();
  const newestOfGroup = new Map<number, number>();
  for await (const each of retryableOf(shards, chosen)) {
    const { group } = each.letter;
    if (!byCell.has(each.cell)) byCell.set(each.cell, []);
    byCell.get(each.cell)!.push(each);
    newestOfGroup.set(group, Math.max(newestOfGroup.get(group) ?? -Infinity, each.firstFailure.at));
  }

  const ids = new Set(chosen.map(({ id }) => id));
  const others = (await locateUpTo(shards, newestOfGroup)).filter(({ id }) => !ids.has(id));
  const overtaken: Overtaken = { letters: [], counts: new Map() };
  for await (const { letter, cell, firstFailure } of retryableOf(shards, others)) {
    const newer = byCell.get(cell)?.filter((each) => byAge(firstFailure, each.firstFailure) < 0) ?? [];
    if (newer.length > 0) overtaken.letters.push(letter);
    for (const { id } of newer.map((each) => each.letter))
      overtaken.counts.set(id, (overtaken.counts.get(id) ?? 0) + 1);
  }
  return overtaken;
}

/** Reads the letters, and skips those that are gone or cannot be retried. */
async function* retryableOf(shards: Shards, letters: LocatedLetter[]): AsyncGenerator<Retryable> {
  const fetch = fieldFetcher(shards, '');
  for (let from = 0; from < letters.length; from += LETTERS_PER_READ) {
    const share = letters.slice(from, from + LETTERS_PER_READ);
    const requests = share.map(({ group, id }) => ({ group, fields: [id] }));
    for (const [index, [bytes]] of (await fetch(requests, DEAD_LETTER_TABLE)).entries()) {
      const stored = bytes && decode<StoredLetter>(bytes);
      if (!stored?.lineage) continue;
      const [at, id] = stored.first ?? [stored.at, stored.id];
      yield { letter: share[index]!, cell: cellField(stored.operator, stored.key!), firstFailure: { at, id } };
    }
  }
}
