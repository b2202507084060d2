import type { Command } from '../command.js';

// PLACEHOLDER
export const erase: Command[] = [];
