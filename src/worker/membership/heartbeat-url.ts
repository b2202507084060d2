/** The heartbeat thread's program. The build replaces this module with one that holds the program as a `data:` URL. */
export const HEARTBEAT_THREAD_URL: URL = new URL('./heartbeat-thread.js', import.meta.url);
