import { count, fileSink, fileSource, globalWindow, job, session, tumbling } from 'keyloom';
import { parseRequest } from './parse.js';

const { ACCESS_LOG = 'access.log', RESULTS = 'results' } = process.env;
const results = (name: string) => fileSink(`${RESULTS}/${name}`);

const app = job('access-log');

export const log = fileSource(ACCESS_LOG, { parse: parseRequest });

// A server dates a line by the start of its request and writes it at the end, so slow requests come out of order.
export const requests = app.source('log', log, { eventTime: { of: (request) => request.time, outOfOrder: '10m' } });
const byClient = requests.keyBy((request) => request.client);
const byStatus = requests.keyBy((request) => request.status);

// The global window closes with the input, so no request is too late for these totals.
byClient.window(globalWindow()).aggregate('per-client', count()).sink('clients', results('clients'));
byStatus.window(globalWindow()).aggregate('per-status', count()).sink('statuses', results('statuses'));

byClient.window(session('30m')).aggregate('per-session', count()).sink('sessions', results('sessions'));

const minutes = byClient.window(tumbling('1m')).aggregate('per-minute', count());
minutes.filter((minute) => minute.value >= 30).sink('bursts', results('bursts'));
minutes.late().sink('late', results('late'));

export default app;
