import type { Mutation } from '../mutations.js';

/** Breaks of the cache. The bank alone never runs this code, so these run with the cache workload. */
export const CACHE_MUTATIONS: Record<string, Mutation> = {
  // A deferred write stays in the head cache and never reaches Redis.
  'deferred-writes': {
    edits: [{ file: 'src/engine/cache/head-cache.ts', text: 'writes.setAdjoining(', becomes: 'void (' }],
    shards: 1,
    only: /^A worker stops/,
  },
};
