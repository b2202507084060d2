import type { Command } from '../command.js';

// PLACEHOLDER
export const watch: Command[] = [];
