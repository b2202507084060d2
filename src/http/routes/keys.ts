import type { Route } from '../route.js';

// PLACEHOLDER
export const KEY_ROUTES: Route[] = [];
