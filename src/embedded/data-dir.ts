/** Where the private Redis and the default checkpoints live, unless the user names another folder. */
export const DEFAULT_DATA_DIR = '.keyloom';
