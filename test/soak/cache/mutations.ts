import type { Mutation } from '../mutations.js';

/** Breaks of the cache and the journals. The bank alone never runs this code, so these run with the cache workload. */
export const CACHE_MUTATIONS: Record<string, Mutation> = {
  // A deferred write stays in the head cache and never reaches Redis.
  'deferred-writes': {
    edits: [{ file: 'src/engine/cache/head-cache.ts', text: 'writes.setAdjoining(', becomes: 'void (' }],
    shards: 1,
    only: /^A worker stops/,
  },
  // Spilled changes are uploaded, but as part of an epoch that no checkpoint includes.
  'spilled-changes': {
    edits: [
      {
        file: 'src/checkpoint/uploader.ts',
        text: 'chunk], layer.epoch)',
        becomes: 'chunk], beforeEpoch === Infinity ? 1e9 : layer.epoch)',
      },
    ],
    shards: 1,
    only: /^Redis is wiped/,
  },
};
