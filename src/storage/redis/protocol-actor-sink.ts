import { boolean, bytes, type LuaType, list, number, optional, raw, text, tuple, word } from './tuples.js';

const pairs = raw<readonly (string | Buffer | number)[]>();

/** Names with a number each. Lua has them in turn, in one list. */
const numbersByName: LuaType<Map<string, number>> = {
  encode: (map) => pairs.encode([...map].flat()),
  decode(value) {
    const flat = pairs.decode(value);
    return new Map(flat.flatMap((name, at) => (at % 2 === 0 ? [[String(name), flat[at + 1] as number]] : [])));
  },
};

/** The scripts by which one job's `actorSink` writes to another job. */
export const ACTOR_SINK_SCRIPTS = {
  'send-from-sink': {
    args: tuple({
      history: text,
      task: text,
      expected: optional(bytes),
      position: bytes,
      maxBacklogBytes: number,
      ignoresOutput: boolean,
      frames: raw<readonly [task: string, frame: Buffer][]>(),
      keys: optional(list(tuple({ group: number, fields: raw<readonly string[]>() }))),
    }),
    reply: tuple({
      answer: word<'taken' | 'full' | 'stopped' | 'overtaken' | 'name-keys' | 'key-full'>(),
      field: text,
    }),
  },
  'note-waiting-sinks': { args: tuple({ instance: text, lanes: numbersByName }), reply: numbersByName },
};
