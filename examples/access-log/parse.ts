export interface Request {
  client: string;
  /** Epoch milliseconds. */
  time: number;
  status: number;
}

// [virtual-host:port] client identity user [time] "request" status size, and whatever the format adds after that.
const LINE = /^\s*(?:[\w.-]+:\d+ )?(\S+) \S+ .+? \[([^[\]]+)\] "(?:[^"\\]|\\.)*" (\d{3}) (?:\d+|-)(?:\s|$)/;
const TIME = /^(\d\d)\/([A-Z][a-z]{2})\/(\d{4}):(\d\d:\d\d:\d\d) ([+-]\d\d)(\d\d)$/;
const MONTHS = ['Jan', 'Feb', 'Mar', 'Apr', 'May', 'Jun', 'Jul', 'Aug', 'Sep', 'Oct', 'Nov', 'Dec'];

/** Reads one line of an Apache or nginx log in the common or the combined format. */
export function parseRequest(line: string): Request {
  const [, client, time, status] = LINE.exec(line) ?? [];
  if (!client || !time) throw new Error('The line is not in the common or the combined log format.');
  return { client, time: parseTime(time), status: Number(status) };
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
