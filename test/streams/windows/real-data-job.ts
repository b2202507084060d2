import { join } from 'node:path';
import {
  combine,
  count,
  fileSink,
  fileSource,
  type Job,
  job,
  type Stream,
  session,
  sliding,
  sum,
  tumbling,
} from 'keyloom';
import { parseRequest } from '../../../examples/access-log/parse.js';
import { dataFile } from '../../support/data.js';
import { gated } from '../../support/memory-connectors.js';

interface Edit {
  time: string;
  user: string;
  channel: string;
  added: number;
}

/** Every window for which the real data has known totals. Each output goes to a folder of its name in `out`. */
export default function realDataJob({ out, gate }: { out: string; gate: string }): Job {
  const app = job('real-data', { checkpoint: { every: '1s' } });
  const write = <T>(name: string, stream: Stream<T>): void => stream.sink(`${name}-out`, fileSink(join(out, name)));

  const edits = app.source('edits', gated(fileSource<Edit>(dataFile('wikipedia-edits.jsonl.gz')), gate), {
    eventTime: { of: (edit) => edit.time },
  });
  const byUser = edits.keyBy((edit) => edit.user);
  const totals = combine({ edits: count(), added: sum((edit: Edit) => edit.added) });
  write('user-sessions', byUser.window(session('30m')).aggregate('user-sessions', totals));
  write('user-hours', byUser.window(tumbling('1h')).aggregate('user-hours', count()));
  const byChannel = edits.keyBy((edit) => edit.channel);
  write('channel-hours', byChannel.window(sliding('1h', '10m')).aggregate('channel-hours', count()));

  const byClient = (id: string, outOfOrder: string) =>
    app
      .source(id, gated(fileSource(dataFile('access.log'), { parse: parseRequest }), gate), {
        eventTime: { of: (request) => request.time, outOfOrder },
      })
      .keyBy((request) => request.client);
  const patient = byClient('log', '2s');
  write(
    'client-sessions',
    patient.window(session('30m')).process('client-sessions', (requests) => requests.length),
  );
  write('client-minutes', patient.window(tumbling('1m')).aggregate('client-minutes', count()));
  const strictMinutes = byClient('strict-log', '0s').window(tumbling('1m')).aggregate('strict-minutes', count());
  write('strict-minutes', strictMinutes);
  write('strict-late', strictMinutes.late());
  return app;
}
