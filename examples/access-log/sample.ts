const DAY_START = Date.UTC(2025, 2, 14);
const DAY_SECONDS = 86_400;
const VISITS = 4000;
const PAGES = ['/', '/pricing', '/docs', '/docs/start', '/blog', '/blog/launch', '/account', '/search?q=loom'];
const ASSETS = ['/app.css', '/app.js', '/logo.svg'];
const PROBES = ['/.env', '/wp-login.php', '/admin', '/.git/config'];
const BROWSERS = [
  'Mozilla/5.0 (X11; Linux x86_64; rv:136.0) Gecko/20100101 Firefox/136.0',
  'Mozilla/5.0 (iPhone; CPU iPhone OS 18_3 like Mac OS X) AppleWebKit/605.1.15 Mobile/15E148',
];

/**
 * A day of a small site in the combined format: visitors, a health check, a crawler, a scanner and someone who
 * guesses passwords. The same seed gives the same text. All addresses are of the ranges kept for documentation.
 */
export function sampleLog(seed = 1): string {
  let state = seed;
  const random = (): number => {
    state = (Math.imul(state, 1_664_525) + 1_013_904_223) >>> 0;
    return state / 2 ** 32;
  };
  const below = (limit: number): number => Math.floor(random() * limit);
  const pick = <T>(choices: T[]): T => choices[below(choices.length)]!;

  const entries: { writtenAt: number; line: string }[] = [];
  function log(client: string, second: number, request: string, status: number, agent: string): void {
    if (second >= DAY_SECONDS) return;
    const [, day, month, year, clock] = new Date(DAY_START + second * 1000).toUTCString().split(' ');
    const time = `${day}/${month}/${year}:${clock} +0000`;
    const size = status === 304 ? '-' : 200 + below(20_000);
    // A server notes when a request began but writes the line when it ends, so the times are a little out of order.
    const writtenAt = second + (random() < 0.03 ? below(20) : 0);
    entries.push({
      writtenAt,
      line: `${client} - - [${time}] "${request} HTTP/1.1" ${status} ${size} "-" "${agent}"\n`,
    });
  }

  for (let visit = 0; visit < VISITS; visit++) {
    const visitor = Math.floor(random() ** 1.5 * 2500);
    const client = visitor < 250 ? `198.51.100.${visitor + 1}` : `2001:db8::${visitor.toString(16)}`;
    const browser = BROWSERS[visitor % BROWSERS.length]!;
    let second = Math.floor(((random() + random()) / 2) * DAY_SECONDS);
    for (const asset of ASSETS) log(client, second + 1, `GET ${asset}`, random() < 0.4 ? 304 : 200, browser);
    for (let pages = 1 + below(12); pages > 0; pages--, second += 5 + below(180)) {
      log(client, second, `GET ${pick(PAGES)}`, random() < 0.04 ? pick([301, 404, 404, 500]) : 200, browser);
    }
  }
  for (let second = 0; second < DAY_SECONDS; second += 60) log('192.0.2.10', second, 'GET /health', 200, 'monitor/1.0');
  for (let n = 0; n < 900; n++) log('203.0.113.7', 11_000 + n * 7, `GET /blog/${n}`, 200, 'ExampleBot/2.1');
  for (let n = 0; n < 150; n++) log('203.0.113.99', 30_000 + below(100), `GET ${pick(PROBES)}`, 404, 'curl/8.5.0');
  for (let n = 0; n < 600; n++) log('203.0.113.42', 71_000 + below(300), 'POST /login', 401, 'python-requests/2.32');

  return entries
    .sort((a, b) => a.writtenAt - b.writtenAt)
    .map(({ line }) => line)
    .join('');
}
