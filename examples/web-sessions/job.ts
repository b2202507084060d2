import { average, combine, consoleSink, count, fileSource, job, max, session, sum, tumbling } from 'keyloom';

export interface View {
  time: string;
  visitor: string;
  path: string;
}

const app = job('web-sessions');

const views = app.source('views', fileSource<View>(new URL('views.jsonl', import.meta.url)), {
  eventTime: { of: ({ time }) => time, outOfOrder: '2m' },
});

// A session ends when its visitor has been away for 30 minutes.
const sessions = views
  .keyBy(({ visitor }) => visitor)
  .window(session('30m'))
  .aggregate(
    'per-visitor',
    combine({
      views: count(),
      lastAt: max(({ time }) => Date.parse(time)),
      orders: sum(({ path }) => (path === '/thanks' ? 1 : 0)),
    }),
  );

// Windows of windows: each session counts towards the day on which it ends.
const days = sessions
  .keyBy(() => 'site')
  .window(tumbling('1d'))
  .aggregate(
    'per-day',
    combine({
      sessions: count(),
      views: average(({ value }) => value.views),
      bounces: sum(({ value }) => (value.views === 1 ? 1 : 0)),
    }),
  );

const day = (time: number): string => new Date(time).toISOString().slice(0, 10);
const clock = (time: number): string => new Date(time).toISOString().slice(11, 16);

const sessionLines = sessions.map(({ key, start, value: { views, lastAt, orders } }) => {
  return `session  ${day(start)} ${clock(start)}-${clock(lastAt)}  ${key}  views: ${views}  orders: ${orders}`;
});
const dayLines = days.map(({ start, value: { sessions, views, bounces } }) => {
  return `day      ${day(start)}  sessions: ${sessions}  views per session: ${views.toFixed(1)}  bounces: ${bounces}`;
});
const lateLines = sessions.late().map(({ time, visitor, path }) => `late     ${time}  ${visitor}  ${path}`);

sessionLines.union(dayLines, lateLines).sink('report', consoleSink({ format: String }));

export default app;
