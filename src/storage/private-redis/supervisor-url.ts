/** The supervisor's program. The build replaces this module with one that holds the program as a `data:` URL. */
export const SUPERVISOR_URL: URL = new URL('./supervisor.js', import.meta.url);
