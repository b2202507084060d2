/** A safeguard to take out of a copy of the product, and the faults that must then give wrong results. */
export interface Mutation {
  /** Each text must occur exactly once in its file. */
  readonly edits: { file: string; text: string; becomes: string }[];
  readonly shards: number;
  readonly only: RegExp;
}

export const MUTATIONS: Record<string, Mutation> = {
  fencing: {
    edits: [
      { file: 'src/redis/lua/prelude.lua', text: "call('HEXISTS', SESSIONS, session) == 0", becomes: 'false' },
      { file: 'src/redis/lua/commit.lua', text: "call('HGET', LEASES, advance[1]) ~= session", becomes: 'false' },
      { file: 'src/redis/lua/commit.lua', text: 'number ~= last + 1', becomes: 'false' },
    ],
    shards: 1,
    only: /^SIGSTOP .* in commit$/,
  },
  'epoch-stamp': {
    edits: [{ file: 'src/redis/lua/barrier.lua', text: 'cut_unless_done(stamp[2])', becomes: '' }],
    shards: 3,
    only: /^A cut reaches/,
  },
};
