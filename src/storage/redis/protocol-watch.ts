export const WATCH_SCRIPTS = {};
