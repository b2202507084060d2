/** A safeguard to take out of a copy of the product, and the faults that must then give wrong results. */
export interface Mutation {
  /** Each text must occur exactly once in its file. */
  readonly edits: { file: string; text: string; becomes: string }[];
  readonly shards: number;
  readonly only: RegExp;
}

const UNSTAMPED = 'observe_stamp(Stamp { shard = stamp[Stamp.shard], epoch = 0, version = stamp[Stamp.version] })';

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
    text: 'cut_unless_done(epoch)',
    becomes: '',
  }),
  'entry-stamp': withoutStamp({
    file: 'src/storage/redis/lua/deliver.lua',
    text: 'observe_stamp(stamp)',
    becomes: UNSTAMPED,
  }),
  'acknowledgement-stamp': withoutStamp({
    file: 'src/storage/redis/lua/commit.lua',
    text: 'observe_stamp(stamp)',
    becomes: UNSTAMPED,
  }),
};
