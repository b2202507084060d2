// Runs before each test file. Files share their process, so this forgets what Keyloom keeps for a process's life.
import { chooseLogFormat } from '../../src/base/log/log.js';

chooseLogFormat(undefined);
(globalThis as Record<symbol, Set<string> | undefined>)[Symbol.for('keyloom.secrets')]?.clear();
