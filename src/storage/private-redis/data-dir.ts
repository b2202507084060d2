import { join } from 'node:path';

/** Where the private Redis and the default checkpoints live, unless the user names another folder. */
export const DEFAULT_DATA_DIR = '.keyloom';

export const checkpointsIn = (dataDir: string = DEFAULT_DATA_DIR): string => join(dataDir, 'checkpoints');
