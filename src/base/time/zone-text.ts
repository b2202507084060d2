import { show } from '../describe.js';
import { AmbiguityError } from './ambiguity.js';
import { clockMs } from './calendar.js';
import { DAY_MS, isZone, toInstant, toWallClock } from './zone.js';

const HOUR_MS = 3_600_000;

/**
 * The hours ahead of UTC that each abbreviation may stand for. Where there are several, the `zone` option decides.
 * `Intl` cannot give this table: it knows few abbreviations, and each only in the locales that use it.
 */
const ABBREVIATIONS = new Map(
  `z 0, ut 0, utc 0, gmt 0, wet 0, west 1, cet 1, cest 2, met 1, mest 2, mez 1, mesz 2, eet 2, eest 3, oez 2, oesz 3,
  bst 1 6 11, ist 5.5 1 2, idt 3, msk 3 4, msd 4, trt 3, wat 1, cat 2, sast 2, eat 3, gst 4 -2, pkt 5, npt 5.75,
  ict 7, wib 7, wita 8, wit 9, hkt 8, sgt 8, myt 8, pht 8, jst 9, kst 9, awst 8, acst 9.5, acdt 10.5, aest 10, aedt 11,
  nzst 12, nzdt 13, chst 10, sst -11 8, hst -10, hdt -9, akst -9, akdt -8, pst -8 8, pdt -7, mst -7, mdt -6,
  cst -6 8, cdt -5, est -5 10, edt -4, ast -4 3, adt -3, nst -3.5, ndt -2.5, brt -3, brst -2, art -3, clt -4, clst -3,
  cot -5, pet -5`
    .split(/,\s+/)
    .map((entry) => entry.split(' '))
    .map(([name, ...hours]) => [name!, hours.map((each) => Number(each) * HOUR_MS)]),
);
/**
 * Cuba uses the abbreviations of US Central for offsets an hour further ahead. Its CST equals the US's CDT, so it is a
 * special case.
 */
const CUBA = new Map(Object.entries({ cst: [-5 * HOUR_MS], cdt: [-4 * HOUR_MS] }));
/**
 * These have their American meaning, the first in the table, as in RFC 2822, unless the `zone` option gives another.
 */
const AMERICAN = /^[ecmp]st$/;
/** In square brackets these are regions, with their summer time, as Java writes them. */
const REGIONS_TOO = /^(?:[cemw]et)$/;

const OFFSET = /^(?:gmt|utc?)? ?([+-])(\d\d?)(?:[:h]?(\d\d)(?::(\d\d))?)?$/;
/** An offset, a name, or anything in brackets. */
const PART =
  / ?(?:((?:(?:gmt|utc?) ?)?[+-][\d:]+|[a-z]+\/[\w/+-]+|[a-z]+(?:\d[a-z]{3})?)|\(([^()]*)\)|\[!?([^\]]*)\])/y;

/** One indication of the zone. Text such as `+0100 (CET)` has two. */
interface Indication {
  name: string;
  /** The offsets from UTC that it may mean, in milliseconds. Empty if the name is not known. */
  offsets: readonly number[];
  kind: 'offset' | 'abbreviation' | 'region' | 'description';
}

/**
 * The offset from UTC that `suffix`, the lower-case text after a date's time, gives that time. Every part of it has to
 * agree with the others. `undefined` if the suffix is not a zone at all. `text` is the whole date, for errors.
 */
export function offsetIn(
  suffix: string,
  wallClock: number,
  zone: string | undefined,
  text: string,
): number | undefined {
  const only = numericOffset(suffix.trimStart());
  if (only !== undefined) return only;
  const indications = indicationsIn(suffix, wallClock, zone, text);
  if (!indications) return undefined;
  const decisive =
    indications.find(({ kind }) => kind === 'offset') ?? indications.find(({ offsets }) => offsets.length === 1);
  const offset = decisive ? decisive.offsets[0]! : chosenOffset(indications[0]!, wallClock, zone, text);
  for (const { name, offsets, kind } of indications) {
    if (offsets.includes(offset) || CUBA.get(name)?.includes(offset) || Number.isNaN(offset)) continue;
    // In RFC 9557, Z before a region gives the instant and leaves the local offset open.
    if (kind === 'region' && decisive?.name === 'z') continue;
    if (offsets.length > 0) throw new Error(`${show(text)} names two zones that disagree: keep one of them.`);
    // Beside an offset, an unknown name is taken to be the writer's label for that offset.
    const isLabel = decisive?.kind === 'offset' && (kind === 'description' || /^[a-z]{2,4}t$/.test(name));
    if (!isLabel && !/^(?:pacific|mountain|central|eastern) \w+ time$/.test(name)) throw unknownZone(name, text);
  }
  return offset;
}

function indicationsIn(
  suffix: string,
  wallClock: number,
  zone: string | undefined,
  text: string,
): Indication[] | undefined {
  const indications: Indication[] = [];
  for (PART.lastIndex = 0; PART.lastIndex < suffix.length; ) {
    const [found, bare, round, square] = PART.exec(suffix) ?? [];
    if (found === undefined) return undefined;
    const name = (bare ?? round ?? square)!.trim();
    const offset = numericOffset(name);
    const known = (zone && /havana|cuba/i.test(zone) && CUBA.get(name)) || ABBREVIATIONS.get(name);
    if (offset !== undefined) indications.push({ name, offsets: [offset], kind: 'offset' });
    else if (known && !(square && REGIONS_TOO.test(name)))
      indications.push({ name, offsets: known, kind: 'abbreviation' });
    else if ((square !== undefined || /^\w+\/|^[a-z]{3}\d/.test(name)) && isZone(name)) {
      indications.push({ name, offsets: offsetsAtWallClock(wallClock, name), kind: 'region' });
    } else if (square === undefined)
      indications.push({ name, offsets: [], kind: bare ? 'abbreviation' : 'description' });
    else throw new Error(`${show(text)} has something in brackets that is not a time zone, such as [Europe/Berlin].`);
  }
  return indications;
}

/** NaN for an offset that no zone has. */
function numericOffset(name: string): number | undefined {
  if (name === 'z' || name === 'utc' || name === 'gmt') return 0;
  const parts = OFFSET.exec(name);
  if (!parts) return undefined;
  const hours = Number(parts[2]);
  const size = hours <= 18 ? clockMs(hours, Number(parts[3] ?? 0), Number(parts[4] ?? 0)) : Number.NaN;
  return parts[1] === '-' ? 0 - size : size;
}

/**
 * A region's offsets at a wall-clock time. A time that occurs twice, as clocks go back, has two, the earlier instant's
 * first.
 */
function offsetsAtWallClock(wallClock: number, region: string): number[] {
  const usual = wallClock - toInstant(wallClock, region);
  const later = offsetAt(wallClock + DAY_MS, region);
  return later !== usual && offsetAt(wallClock - later, region) === later ? [usual, later] : [usual];
}

function offsetAt(instant: number, zone: string): number {
  return toWallClock(instant, zone) - instant;
}

/** Chooses among the offsets of a name that has several meanings. */
function chosenOffset(
  { name, offsets, kind }: Indication,
  wallClock: number,
  zone: string | undefined,
  text: string,
): number {
  if (offsets.length === 0) throw unknownZone(name, text);
  if (kind === 'region') return offsets[0]!;
  // Moscow's clocks were an hour further ahead from 2011 to 2014, under the same name.
  const home = name === 'msk' ? 'Europe/Moscow' : zone;
  // Standard time may be named in summer, so the zone's other season counts too.
  for (const days of home === undefined ? [] : [0, -182, 182]) {
    const offset = offsetAt(wallClock + days * DAY_MS, home!);
    if (offsets.includes(offset)) return offset;
  }
  if (AMERICAN.test(name)) return offsets[0]!;
  throw new AmbiguityError(
    `${show(text)} names the zone ${name.toUpperCase()}, which has several meanings: set the zone option to the region that is meant, or write an offset such as +01:00.`,
  );
}

function unknownZone(name: string, text: string): Error {
  return new Error(
    `${show(text)} has ${show(name.toUpperCase())} after its time, which is not a known zone: write an offset such as +01:00, or leave it out and set the zone option.`,
  );
}
