import type { Route } from '../route.js';

// PLACEHOLDER
export const ERASE_ROUTES: Route[] = [];
