import type { Route } from '../route.js';

// PLACEHOLDER
export const WATCH_ROUTES: Route[] = [];
