export const ERASURE_SCRIPTS = {};
