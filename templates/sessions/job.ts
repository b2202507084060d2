import { consoleSink, count, fileSource, job, session } from 'keyloom';

type View = { time: string; user: string; path: string };

const app = job('sessions');

app
  .source('views', fileSource<View>('views.jsonl'), {
    eventTime: { of: (view) => view.time, outOfOrder: '1m' },
  })
  .keyBy((view) => view.user)
  .window(session('30m')) // ends when the user has been away for 30 minutes
  .aggregate('per-user', count())
  .map(({ key, start, value }) => ({ user: key, began: new Date(start).toISOString(), views: value }))
  .sink('out', consoleSink());

export default app;
