import { keyGroupOf } from '../../../src/dispatcher/key-group.js';
import { type Random, seeded } from './random.js';

/** Keys, and the number of groups to spread them over. */
export interface KeyCase {
  name: string;
  keyGroups: number;
  keys: string[];
}

/** Code points of digits, Latin, Greek, Cyrillic, Arabic, Devanagari, CJK, Hangul, emoji and rare CJK. */
const SCRIPTS = [
  [0x30, 0x39],
  [0x20, 0x7e],
  [0x3b1, 0x3c9],
  [0x410, 0x44f],
  [0x627, 0x64a],
  [0x905, 0x94d],
  [0x4e00, 0x9fff],
  [0xac00, 0xd7a3],
  [0x1f600, 0x1f64f],
  [0x20000, 0x2a6df],
] as const;

/** Murmur3 turns this key's hash into −2³¹, which has no absolute value in 32 bits. */
export const LOWEST_MURMUR = 'DCERABB';
const ODD_KEYS = [
  LOWEST_MURMUR,
  '',
  '\0',
  '\uffff',
  'polygenelubricants',
  '\u00e9',
  'e\u0301',
  '👩‍👩‍👧',
  'x'.repeat(500),
];

function keyOf(random: Random): string {
  const scripts = [random.pick(SCRIPTS), random.pick(SCRIPTS)];
  const points = Array.from({ length: random.int(3, 16) }, () => random.pick(scripts));
  return String.fromCodePoint(...points.map(([first, last]) => random.int(first, last)));
}

/** 10,000 generated keys in all, and the odd ones for each number of groups. */
export function keyCases(): KeyCase[] {
  return [128, 7, 100, 1000, 4096].flatMap((keyGroups) =>
    seeded(`${keyGroups}-groups`, 10, (random) => ({
      keyGroups,
      keys: [...ODD_KEYS, ...Array.from({ length: 200 }, () => keyOf(random))],
    })),
  );
}

/** Reports each key that Keyloom puts in another group than Flink did. */
export function misplacedKeys(cases: KeyCase[], answers: number[][]): string[] {
  return cases.flatMap(({ name, keyGroups, keys }, at) =>
    keys.flatMap((key, n) => {
      const [flink, ours] = [answers[at]![n], keyGroupOf(key, keyGroups)];
      return flink === ours ? [] : `${name}: ${JSON.stringify(key)} is in group ${ours}, but in Flink in ${flink}`;
    }),
  );
}
