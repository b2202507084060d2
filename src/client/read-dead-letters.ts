import { type DeadLetter, decodeLetter, REPEATED_FAILURE } from '../dispatcher/dead-letter.js';
import { DEAD_LETTER_TABLE, LETTER_INDEX } from '../state/tables.js';
import { fieldFetcher } from '../storage/redis/reads.js';
import type { Shards } from '../storage/redis/shards.js';

/** A place in the order of dead letters. It stays valid when the letter is gone. */
export type LetterMark = Pick<DeadLetter, 'id' | 'at'>;

/** A letter, and the key group that holds it. */
export interface Located extends LetterMark {
  group: number;
}

/** Which dead letters to read. */
export interface LetterQuery {
  limit: number;
  newestFirst: boolean;
  after: LetterMark | undefined;
  /** Ends the page early, at about this size. */
  maxBytes?: number;
}

export interface LetterPage {
  letters: DeadLetter[];
  /** How many the job holds. */
  total: number;
  /** Where the next page starts, if there is one. */
  next: LetterMark | undefined;
}

const IDS = new Intl.Collator('en', { numeric: true });

/** A group numbers its letters, so those of one key keep their order within a millisecond too. */
export const byAge = (a: LetterMark, b: LetterMark): number =>
  a.at - b.at || IDS.compare(a.id, b.id) || Number(a.id > b.id) - Number(a.id < b.id);

export async function readLetters(
  shards: Shards,
  { limit, newestFirst, after, maxBytes }: LetterQuery,
): Promise<LetterPage> {
  const { groups, total } = await groupsWithLetters(shards);
  const order = (a: LetterMark, b: LetterMark): number => (newestFirst ? byAge(b, a) : byAge(a, b));
  const [first, last, ...direction] = newestFirst ? ['+inf', '-inf', 'REV'] : ['-inf', '+inf'];
  const range = async (from: string, to: string, ...rest: (string | number)[]): Promise<Located[]> =>
    (await entriesOf(shards, groups, [from, to, 'BYSCORE', ...direction, ...rest])).sort(order);

  // Redis orders the letters of one millisecond otherwise, so it is asked where the page ends, and then for whole ones.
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

/** Finds the letters with these ids, or all, oldest first. An id does not tell its group, which may have changed. */
export async function locateLetters(shards: Shards, ids?: readonly string[]): Promise<Located[]> {
  if (ids?.length === 0) return [];
  const { groups } = await groupsWithLetters(shards);
  if (!ids) return (await entriesOf(shards, groups, [0, -1])).sort(byAge);
  const unique = [...new Set(ids)];
  const scores = await askEach<(string | null)[]>(shards, groups, 'ZMSCORE', unique);
  const found = groups.flatMap((group, at) =>
    scores[at]!.flatMap((score, index) => (score === null ? [] : [{ group, id: unique[index]!, at: Number(score) }])),
  );
  return found.sort(byAge);
}

/** Of each of these groups, the letters up to the given time, and all those of retries that failed again. */
export async function locateUpTo(shards: Shards, untilOfGroup: Map<number, number>): Promise<Located[]> {
  const ofGroup = async ([group, until]: [number, number]): Promise<Located[]> => {
    const found = await entriesOf(shards, [group], ['-inf', until, 'BYSCORE']);
    const later = new Map<string, Located>();
    let cursor = '0';
    do {
      const args = [cursor, 'MATCH', `*${REPEATED_FAILURE}`, 'COUNT', 1000];
      const [next, flat] = (await askEach<[string, string[]]>(shards, [group], 'ZSCAN', args))[0]!;
      for (const letter of locatedOf(group, flat)) if (letter.at > until) later.set(letter.id, letter);
      cursor = next;
    } while (cursor !== '0');
    return [...found, ...later.values()];
  };
  return (await Promise.all(Array.from(untilOfGroup, ofGroup))).flat();
}

async function groupsWithLetters(shards: Shards): Promise<{ groups: number[]; total: number }> {
  const all = Array.from({ length: shards.map.keyGroups }, (_, group) => group);
  const counts = await askEach<number>(shards, all, 'ZCARD', []);
  return { groups: all.filter((group) => counts[group]! > 0), total: counts.reduce((sum, count) => sum + count, 0) };
}

async function entriesOf(shards: Shards, groups: number[], range: (string | number)[]): Promise<Located[]> {
  const answers = await askEach<string[]>(shards, groups, 'ZRANGE', [...range, 'WITHSCORES']);
  return answers.flatMap((flat, at) => locatedOf(groups[at]!, flat));
}

/** `flat` has ids and their scores in turn. */
function locatedOf(group: number, flat: string[]): Located[] {
  return Array.from({ length: flat.length / 2 }, (_, at) => ({
    group,
    id: flat[2 * at]!,
    at: Number(flat[2 * at + 1]),
  }));
}

/** A command for each group and not one script, so that commits get their turn in between. */
function askEach<T>(shards: Shards, groups: number[], command: string, args: (string | number)[]): Promise<T[]> {
  return shards.scatter(
    groups,
    (group) => shards.map.ofGroup(group),
    (link, share) =>
      link.call((redis) =>
        Promise.all(share.map((group) => redis.call(command, [link.keys.table(group, LETTER_INDEX), ...args]) as T)),
      ),
  );
}
