import {
  anything,
  EPOCH_MS,
  flag,
  integer,
  listOf,
  number,
  object,
  oneOf,
  ref,
  type Schema,
  text,
} from './json-schema.js';
import { STATUS_OF } from './problem.js';
import { STATUS_SCHEMAS } from './routes/status-schemas.js';

const TIME = {
  description: 'Epoch milliseconds, or an infinity as text.',
  anyOf: [number(), oneOf(['Infinity', '-Infinity'])],
};
const STATE = oneOf(['starting', 'running', 'recovering', 'stopping']);
const duration = (description: string): Schema => ({
  description: `${description} Milliseconds, or text such as "250ms", "10s" or "2h".`,
  anyOf: [number(), text()],
});

/** The bodies of requests and answers, by name. */
export const SCHEMAS: Record<string, Schema> = {
  Error: object({
    error: object({
      code: text(`To branch on. Later versions may add to these: ${Object.keys(STATUS_OF).join(', ')}.`),
      message: text('For people.'),
      'reason?': text("With the code refused: the code of the handler's TerminalError."),
    }),
  }),
  Probe: object({ state: STATE }),
  Worker: object({
    job: text(),
    version: text("Keyloom's version."),
    host: text(),
    pid: integer(),
    state: STATE,
    access: oneOf(['read', 'full'], "What the request's token allows."),
  }),
  ...STATUS_SCHEMAS,
  Key: object({
    operator: text(),
    key: text(),
    keyGroup: integer(),
    found: flag('Whether anything is stored for the key.'),
    state: { type: 'object', description: 'By name. What was never set is absent.', additionalProperties: true },
    timers: listOf(
      object({
        name: text(),
        kind: oneOf(['processing-time', 'event-time']),
        at: TIME,
        'everyMs?': integer(),
        'internal?': flag('Whether it belongs to a window, a join or a pattern.'),
      }),
    ),
    windows: listOf(
      object({
        start: TIME,
        end: TIME,
        isSlice: flag('Whether it is a piece of time that overlapping windows share.'),
        'value?': anything('The result so far of a built-in aggregator, the accumulator of any other, or the records.'),
      }),
    ),
    waiting: listOf(
      object({ 'handler?': text(), 'value?': anything('The message.'), 'notBefore?': EPOCH_MS }),
      'Messages that wait behind a slow or failing one, or for their delay.',
    ),
    'retry?': object({ failures: integer(), at: EPOCH_MS, 'timer?': text(), 'error?': ref('ErrorReport') }),
    truncated: {
      type: 'object',
      description: 'The full size of each collection that was cut to the limit, by its path.',
      additionalProperties: integer(),
    },
  }),
  Message: object(
    {
      key: { description: 'Any text. A number means its decimal text.', anyOf: [text(), number()] },
      'input?': anything("The handler's argument."),
      'delay?': duration('Holds the message back.'),
      'timeout?': duration('How long to wait on top of that. The default is 30 s.'),
      'durable?': flag('Answers only once a checkpoint holds the message.'),
    },
    { additionalProperties: false },
  ),
  Reply: object({ result: anything('What the handler returned, or null.') }),
  ErrorReport: object({
    name: text(),
    message: text(),
    'stack?': text(),
    'code?': text(),
    'cause?': ref('ErrorReport'),
  }),
  DeadLetter: object({
    id: text(),
    operator: text('The actor, step, source or sink where it failed.'),
    'key?': text(),
    'handler?': text(),
    'timer?': text(),
    'value?': anything('The message or record.'),
    'time?': TIME,
    'place?': text('Where in the input or the job it was.'),
    error: ref('ErrorReport'),
    attempts: integer(),
    at: EPOCH_MS,
    retryable: flag('Whether it is a message to an actor or a keyed step. Others can only be discarded.'),
  }),
  DeadLetters: object({
    letters: listOf(ref('DeadLetter')),
    total: integer(),
    'next?': text('The cursor of the next page.'),
  }),
  DeadLetterResults: object({
    results: listOf(
      object({
        id: text(),
        outcome: oneOf(['retried', 'discarded', 'missing', 'not-retryable']),
        'overtakes?': integer('How many older letters of its key were left behind.'),
      }),
    ),
  }),
  DeadLetterCounts: object({
    retried: integer(),
    discarded: integer(),
    notRetryable: integer('Those that were kept.'),
  }),
  Savepoint: object({
    id: text(),
    name: text(),
    job: text(),
    location: text('Its folder or s3:// address.'),
    createdAt: EPOCH_MS,
    keyGroups: integer(),
    bytes: integer(),
    stopped: flag('Whether the job stopped with it.'),
    drained: flag('Whether event time was moved to its end first.'),
  }),
};
