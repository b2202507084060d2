// `npm start`: sets up whatever is missing, and runs the access log example.
import { build, install } from './setup.js';

install();
build();

// npm runs scripts in the package's folder, but a relative path means what it meant where the user typed it.
process.chdir(process.env.INIT_CWD ?? '.');
(await import('tsx/esm/api')).register();
await import('../examples/access-log/main.ts');
