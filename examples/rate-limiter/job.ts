import { actor, job, value } from 'keyloom';

const BURST = 3;
const MS_PER_TOKEN = 60_000;

export type Verdict = { allowed: true; remaining: number } | { allowed: false; retryAfterMs: number };

/** One token bucket per API key. A key's calls run one at a time, so no two servers spend the same token. */
export const bucket = actor('bucket', {
  // One number says it all: when the bucket is full again. By then it has expired, so idle keys take no memory.
  state: { fullAt: value(0, { ttl: BURST * MS_PER_TOKEN }) },
  handlers: {
    take(ctx): Verdict {
      const fullAt = Math.max(ctx.state.fullAt.get(), ctx.now) + MS_PER_TOKEN;
      const spareMs = BURST * MS_PER_TOKEN - (fullAt - ctx.now);
      if (spareMs < 0) return { allowed: false, retryAfterMs: -spareMs };
      ctx.state.fullAt.set(fullAt);
      return { allowed: true, remaining: Math.floor(spareMs / MS_PER_TOKEN) };
    },
  },
});

export default job('rate-limiter', { actors: [bucket] });
