// Compiles only if a handler's input is inferred from its schema.
import { actor } from 'keyloom';
import { z } from 'zod';

export const checked = actor('checked', {
  inputs: { add: z.object({ n: z.number() }) },
  handlers: { add: (_ctx, input) => input.n + 1 },
});
