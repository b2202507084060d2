// Connectors for jobs that run only in testJob, which opens none.
const refuse = (): Promise<never> => Promise.reject(new Error('A test opens no connector.'));

export const NO_SOURCE = { bounded: false, splits: refuse, open: refuse };
export const NO_SINK = { open: refuse };
