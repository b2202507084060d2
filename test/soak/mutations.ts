/** A safeguard to take out of a copy of the product, and the faults that must then give wrong results. */
export interface Mutation {
  /** Each text must occur exactly once in its file. */
  readonly edits: { file: string; text: string; becomes: string }[];
  readonly shards: number;
  readonly only: RegExp;
}

const withoutStamp = (edit: Mutation['edits'][number]): Mutation => ({
  edits: [edit],
  shards: 3,
  only: /^A cut reaches/,
});

/** The relay's epoch stamp can be taken out altogether, or only from entries or from their acknowledgements. */
export const MUTATIONS: Record<string, Mutation> = {
  fencing: {
    edits: [
      { file: 'src/storage/redis/lua/prelude.lua', text: "call('HEXISTS', SESSIONS, session) == 0", becomes: 'false' },
      { file: 'src/storage/redis/lua/commit.lua', text: 'holder ~= session', becomes: 'false' },
      { file: 'src/storage/redis/lua/commit.lua', text: 'number ~= last + 1', becomes: 'false' },
    ],
    shards: 1,
    only: /^SIGSTOP .* in commit$/,
  },
  'epoch-stamp': withoutStamp({
    file: 'src/storage/redis/lua/barrier.lua',
    text: 'cut_unless_done(stamp[2])',
    becomes: '',
  }),
  'entry-stamp': withoutStamp({
    file: 'src/storage/redis/lua/deliver.lua',
    text: 'hear(stamp)',
    becomes: 'hear({ stamp[1], 0, stamp[3] })',
  }),
  'acknowledgement-stamp': withoutStamp({
    file: 'src/storage/redis/lua/commit.lua',
    text: 'hear(advance[6])',
    becomes: 'hear({ advance[6][1], 0, advance[6][3] })',
  }),
};
