import type { Mutation } from '../mutations.js';

const KEY_CELL = 'src/engine/key-cell.ts';

/** Breaks that only the checker of the services can find. */
export const SERVICE_MUTATIONS: Record<string, Mutation> = {
  // A pause holds only in the process that was told of it, so a key's next owner runs its messages.
  'stored-pause': {
    edits: [
      {
        file: KEY_CELL,
        text: 'export class KeyCell ',
        becomes: 'const pausedHere = new Set();\nexport class KeyCell ',
      },
      {
        file: KEY_CELL,
        text: 'this.layout.slotOf(PAUSED);',
        becomes: 'this.layout.slotOf(PAUSED); pausedHere.add(this.field);',
      },
      { file: KEY_CELL, text: 'return pausedSlot >= 0 &&', becomes: 'return pausedHere.has(this.field) &&' },
    ],
    shards: 1,
    only: /^A worker stops/,
  },
};
