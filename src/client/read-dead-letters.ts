import { type DeadLetter, decodeLetter, REPEATED_FAILURE } from '../dispatcher/dead-letter.js';
import { DEAD_LETTER_TABLE, LETTER_INDEX } from '../state/tables.js';
import { fieldFetcher } from '../storage/redis/reads.js';
import type { Shards } from '../storage/redis/shards.js';

/** What dead letters are sorted by. As the start of a page, it stays valid when the letter is gone. */
export type LetterSortKey = Pick<DeadLetter, 'id' | 'at'>;

/** A dead letter's id and time, and the key group that holds it. */
export interface LocatedLetter extends LetterSortKey {
  group: number;
}

/** Which dead letters to read. */
export interface LetterQuery {
  limit: number;
  newestFirst: boolean;
  after: LetterSortKey | undefined;
  /** Ends the page early, at about this size. */
  maxBytes?: number;
}

export interface LetterPage {
  letters: DeadLetter[];
  /** How many dead letters the job holds. */
  total: number;
  /** Where the next page starts, if there is one. */
  next: LetterSortKey | undefined;
}

const LETTERS_PER_READ = 1000;
const BYTES_PER_READ = 4 * 1024 * 1024;
const IDS = new Intl.Collator('en', { numeric: true });

/**
 * Oldest first. Ids contain the group's count of letters, so one key's letters keep their order within a millisecond.
 */
export const byAge = (a: LetterSortKey, b: LetterSortKey): number =>
  a.at - b.at || IDS.compare(a.id, b.id) || Number(a.id > b.id) - Number(a.id < b.id);

/** Reads one page of dead letters, merged from the indexes of all key groups. */
export async function readLetters(
  shards: Shards,
  { limit, newestFirst, after, maxBytes }: LetterQuery,
): Promise<LetterPage> {
  const { groups, total } = await groupsWithLetters(shards);
  const order = (a: LetterSortKey, b: LetterSortKey): number => (newestFirst ? byAge(b, a) : byAge(a, b));
  const [first, last, ...direction] = newestFirst ? ['+inf', '-inf', 'REV'] : ['-inf', '+inf'];
  const range = async (from: string, to: string, ...rest: (string | number)[]): Promise<LocatedLetter[]> =>
    (await entriesOf(shards, groups, [from, to, 'BYSCORE', ...direction, ...rest])).sort(order);

  // Within a millisecond Redis sorts ids as plain text, unlike `byAge`. So the first query only finds the time at which
  // the page ends, and the second reads every letter up to and including that millisecond.
  const ahead = await range(after ? `(${after.at}` : first!, last!, 'LIMIT', 0, limit + 1);
  const found = await range(String(after?.at ?? first), String(ahead[limit]?.at ?? last));
  const following = found.filter((entry) => !after || order(entry, after) > 0);
  const page = following.slice(0, limit);
  const requests = page.map(({ group, id }) => ({ group, fields: [id] }));
  const stored = await fieldFetcher(shards, '')(requests, DEAD_LETTER_TABLE, { maxBytes });
  const unanswered = stored.findIndex((answer) => answer.length === 0);
  const count = unanswered < 0 ? page.length : unanswered;
  const letters = stored.slice(0, count).flatMap(([bytes]) => (bytes ? [decodeLetter(bytes)] : []));
  return { letters, total, next: following.length > count ? page[count - 1] : undefined };
}

/**
 * Finds the letters with these ids, or all, oldest first. Every group with letters is asked, because a letter may have
 * moved from the group in its id when the number of key groups changed.
 */
export async function locateLetters(shards: Shards, ids?: readonly string[]): Promise<LocatedLetter[]> {
  if (ids?.length === 0) return [];
  const { groups } = await groupsWithLetters(shards);
  if (!ids) return (await entriesOf(shards, groups, [0, -1])).sort(byAge);
  const unique = [...new Set(ids)];
  const scores = await callPerGroup<(string | null)[]>(shards, groups, 'ZMSCORE', unique);
  const found = groups.flatMap((group, at) =>
    scores[at]!.flatMap((score, index) => (score === null ? [] : [{ group, id: unique[index]!, at: Number(score) }])),
  );
  return found.sort(byAge);
}

/**
 * Finds each group's letters up to the group's given time. Adds all later letters of retries that failed again, since
 * their messages may first have failed before that time.
 */
export async function locateUpTo(shards: Shards, untilOfGroup: Map<number, number>): Promise<LocatedLetter[]> {
  const ofGroup = async ([group, until]: [number, number]): Promise<LocatedLetter[]> => {
    const found = await entriesOf(shards, [group], ['-inf', until, 'BYSCORE']);
    const later = new Map<string, LocatedLetter>();
    let cursor = '0';
    do {
      const args = [cursor, 'MATCH', `*${REPEATED_FAILURE}`, 'COUNT', 1000];
      const [next, flat] = (await callPerGroup<[string, string[]]>(shards, [group], 'ZSCAN', args))[0]!;
      for (const letter of locatedOf(group, flat)) if (letter.at > until) later.set(letter.id, letter);
      cursor = next;
    } while (cursor !== '0');
    return [...found, ...later.values()];
  };
  return (await Promise.all(Array.from(untilOfGroup, ofGroup))).flat();
}

/** Yields all letters that a group holds now and that can be decoded, reading a bounded amount at a time. */
export async function* lettersOfGroup(shards: Shards, group: number): AsyncGenerator<DeadLetter> {
  const ids = (await entriesOf(shards, [group], [0, -1])).map(({ id }) => id);
  const fetchFields = fieldFetcher(shards, '');
  for (let at = 0; at < ids.length; ) {
    const fields = ids.slice(at, at + LETTERS_PER_READ);
    const [stored] = await fetchFields([{ group, fields }], DEAD_LETTER_TABLE, { maxBytes: BYTES_PER_READ });
    at += stored!.length;
    for (const bytes of stored!) {
      const letter = bytes && decodeUnlessDamaged(bytes);
      if (letter) yield letter;
    }
  }
}

function decodeUnlessDamaged(bytes: Uint8Array): DeadLetter | undefined {
  try {
    return decodeLetter(bytes);
  } catch {
    return undefined;
  }
}

async function groupsWithLetters(shards: Shards): Promise<{ groups: number[]; total: number }> {
  const all = Array.from({ length: shards.map.keyGroups }, (_, group) => group);
  const counts = await callPerGroup<number>(shards, all, 'ZCARD', []);
  return { groups: all.filter((group) => counts[group]! > 0), total: counts.reduce((sum, count) => sum + count, 0) };
}

async function entriesOf(shards: Shards, groups: number[], range: (string | number)[]): Promise<LocatedLetter[]> {
  const answers = await callPerGroup<string[]>(shards, groups, 'ZRANGE', [...range, 'WITHSCORES']);
  return answers.flatMap((flat, at) => locatedOf(groups[at]!, flat));
}

/** `flat` is a reply with scores: id, time, id, time and so on. */
function locatedOf(group: number, flat: string[]): LocatedLetter[] {
  return Array.from({ length: flat.length / 2 }, (_, at) => ({
    group,
    id: flat[2 * at]!,
    at: Number(flat[2 * at + 1]),
  }));
}

/** Runs a command on each group's index of dead letters. Unlike one script, separate commands do not block commits. */
function callPerGroup<T>(shards: Shards, groups: number[], command: string, args: (string | number)[]): Promise<T[]> {
  return shards.scatter(
    groups,
    (group) => shards.map.ofGroup(group),
    (link, share) =>
      link.call((redis) =>
        Promise.all(share.map((group) => redis.call(command, [link.keys.table(group, LETTER_INDEX), ...args]) as T)),
      ),
  );
}
