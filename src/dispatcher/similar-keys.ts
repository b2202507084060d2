import { show } from '../base/describe.js';
import type { Logger } from '../base/log/log.js';

/** A slip in how input spells its keys shows early, and later records must not pay for the search. */
const SAMPLED_RECORDS = 10_000;
/** With the number of records, this bounds the memory of a sample. */
const MAX_SAMPLED_CHARS = 64;

interface Sample {
  remaining: number;
  /** The first spelling of each key, by its folded form. */
  spellings: Map<string, string>;
}

/** The sample of each operator, by the log of the worker whose splits share it. */
const samplesByLog = new WeakMap<Logger, Map<string, Sample>>();

/**
 * Looks among the first keys that a split sends for two that a person would take for the same, such as 'Paris' and
 * 'paris '. Keys are compared exactly, so each of the two gets a part of the results. It warns once for an operator.
 */
export class SimilarKeys {
  private remaining = SAMPLED_RECORDS;
  private readonly samples: Map<string, Sample>;

  constructor(private readonly log: Logger) {
    this.samples = samplesByLog.get(log) ?? new Map();
    samplesByLog.set(log, this.samples);
  }

  see(key: string, operator: string): void {
    if (this.remaining > 0) this.sample(key, operator);
  }

  private sample(key: string, operator: string): void {
    this.remaining--;
    const sample = this.samples.get(operator) ?? { remaining: SAMPLED_RECORDS, spellings: new Map() };
    this.samples.set(operator, sample);
    if (sample.remaining === 0) return;
    const earlier = key.length <= MAX_SAMPLED_CHARS ? firstSpelling(key, sample.spellings) : key;
    sample.remaining = earlier === key ? sample.remaining - 1 : 0;
    if (sample.remaining === 0) sample.spellings.clear();
    if (earlier === key) return;
    const difference =
      earlier.normalize() === key.normalize()
        ? 'how their accents are encoded'
        : 'case, width, spaces, invisible characters or a final period';
    this.log.warn(
      `The keys ${show(earlier)} and ${show(key)} of '${operator}' differ only in ${difference}, and count as two. If they are one, tidy them in keyBy, as with key.normalize('NFKC').trim().toLowerCase().`,
    );
  }
}

function firstSpelling(key: string, spellings: Map<string, string>): string {
  const folded = key
    .normalize('NFKC')
    .toLowerCase()
    .replace(/[\s\p{Cc}\p{Cf}]+/gu, ' ')
    .trim()
    .replace(/\.$/, '');
  const earlier = spellings.get(folded);
  if (earlier === undefined) spellings.set(folded, key);
  return earlier ?? key;
}
