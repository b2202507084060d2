import { isIP } from 'node:net';

export interface Request {
  client: string;
  /** Epoch milliseconds. */
  time: number;
  status: number;
}

// Who asked, [time] "request" status size, and whatever the format adds after that.
const LINE = /^\s*(\S+ \S+ .+?) \[([^[\]]+)\] "(?:[^"\\]|\\.)*" (\d{3}) (?:\d+|-)(?:\s|$)/;
const TIME = /^(\d\d)\/([A-Z][a-z]{2})\/(\d{4}):(\d\d:\d\d:\d\d) ([+-]\d\d)(\d\d)$/;
const MONTHS = ['Jan', 'Feb', 'Mar', 'Apr', 'May', 'Jun', 'Jul', 'Aug', 'Sep', 'Oct', 'Nov', 'Dec'];

/** Reads one line of an Apache or nginx log in the common or the combined format. */
export function parseRequest(line: string): Request {
  const [, who, time, status] = LINE.exec(line) ?? [];
  if (!who || !time) throw new Error('The line is not in the common or the combined log format.');
  return { client: clientIn(who), time: parseTime(time), status: Number(status) };
}

/**
 * The last three fields are the client, its identity (nearly always `-`) and the user, whose name may have spaces.
 * A virtual host may come before them, with or without its port.
 */
function clientIn(who: string): string {
  const [first = '', second = '', ...rest] = who.split(/ +/);
  if (rest.length < 2 || second === '-') return first;
  // A list of proxies starts with the client.
  if (first.endsWith(',')) return first.slice(0, -1);
  const hasPort = !isIP(first) && /:\d+$/.test(first);
  return (hasPort || isIP(second.replace(/,$/, '')) || rest[0] === '-' ? second : first).replace(/,$/, '');
}

function parseTime(text: string): number {
  const [, day, monthName = '', year, clock, zoneHours, zoneMinutes] = TIME.exec(text) ?? [];
  const date = `${year}-${String(MONTHS.indexOf(monthName) + 1).padStart(2, '0')}-${day}`;
  const time = Date.parse(`${date}T${clock}${zoneHours}:${zoneMinutes}`);
  // Date takes 30 February for a day in March.
  if (Number.isNaN(time) || new Date(date).getUTCDate() !== Number(day)) {
    throw new Error(`The time ${text} is not a valid one of the form 29/Jan/2025:13:05:00 +0000.`);
  }
  return time;
}
