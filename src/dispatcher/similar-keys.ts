import { show } from '../base/describe.js';
import type { Logger } from '../base/log/log.js';

/** Inconsistent spelling shows in the first records, so only this many are sampled and later ones cost nothing. */
const SAMPLED_RECORDS = 10_000;
/** Longer keys are not sampled. Together with `SAMPLED_RECORDS`, this bounds a sample's memory. */
const MAX_SAMPLED_CHARS = 64;

interface Sample {
  /** How many more of the operator's records to sample. It drops to 0 with the warning. */
  remaining: number;
  /** The first spelling seen of each key, by the key's normalized form. */
  spellings: Map<string, string>;
}

/** The sample of each operator, per worker. The logger identifies the worker, whose splits all share the samples. */
const samplesByLog = new WeakMap<Logger, Map<string, Sample>>();

/**
 * Warns, once per operator, if the first keys of a source include two that a person would take for the same, such as
 * 'Paris' and 'paris '. Keys are compared exactly, so each of the two would get only part of the results.
 */
export class SimilarKeys {
  private remaining = SAMPLED_RECORDS;
  private readonly samples: Map<string, Sample>;

  constructor(private readonly log: Logger) {
    this.samples = samplesByLog.get(log) ?? new Map();
    samplesByLog.set(log, this.samples);
  }

  observe(key: string, operator: string): void {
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

/**
 * Returns the first key seen that has the same normalized form as `key`. If there is none, remembers and returns `key`.
 */
function firstSpelling(key: string, spellings: Map<string, string>): string {
  const normalized = key
    .normalize('NFKC')
    .toLowerCase()
    .replace(/[\s\p{Cc}\p{Cf}]+/gu, ' ')
    .trim()
    .replace(/\.$/, '');
  const earlier = spellings.get(normalized);
  if (earlier === undefined) spellings.set(normalized, key);
  return earlier ?? key;
}
