import { show } from '../describe.js';

/** A slip in how input spells its keys shows early, and later records must not pay for the search. */
const SAMPLED_RECORDS = 10_000;
/** With the number of records, this bounds the memory of a sample. */
const MAX_SAMPLED_CHARS = 64;

/**
 * Looks among the first keys of one step for two that a person would take for the same, such as 'Paris' and 'paris '.
 * Keys are compared exactly, so each of the two gets a part of the results.
 */
export class SimilarKeys {
  /** How many more keys to look at. */
  remaining: number = SAMPLED_RECORDS;
  /** The first spelling of each key, by its folded form. */
  private readonly spellings = new Map<string, string>();

  /** Call it only while `remaining` is above zero. It returns a warning at most once. */
  check(key: string, operator: string): string | undefined {
    const earlier = key.length <= MAX_SAMPLED_CHARS ? this.firstSpelling(key) : key;
    this.remaining = earlier === key ? this.remaining - 1 : 0;
    if (this.remaining === 0) this.spellings.clear();
    if (earlier === key) return undefined;
    const difference =
      earlier.normalize() === key.normalize()
        ? 'how their accents are encoded'
        : 'case, width, spaces or a final period';
    return `The keys ${show(earlier)} and ${show(key)} of '${operator}' differ only in ${difference}, and count as two. If they are one, tidy them in keyBy, as with key.normalize('NFKC').trim().toLowerCase().`;
  }

  private firstSpelling(key: string): string {
    const folded = key.normalize('NFKC').toLowerCase().replace(/\s+/g, ' ').trim().replace(/\.$/, '');
    const earlier = this.spellings.get(folded);
    if (earlier === undefined) this.spellings.set(folded, key);
    return earlier ?? key;
  }
}
