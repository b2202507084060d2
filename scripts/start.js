// `npm start`: sets up whatever is missing, and runs the access log example.
import { build, install } from './setup.js';

install();
build();

// npm runs scripts in the package's folder, but the user's relative paths refer to the folder in which npm was called.
process.chdir(process.env.INIT_CWD ?? '.');
(await import('tsx/esm/api')).register();
await import('../examples/access-log/main.ts');
