// Runs before whatever needs the packages and dist, and does only what is missing.
import { build, install } from './setup.js';

install();
build();
