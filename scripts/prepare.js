// Runs before whatever needs the packages and dist, and does only what is missing. It is also npm's `prepare` script,
// which is how `npm pack` and an install from git get a dist.
import { build, canBuild, install, isRoot } from './setup.js';

const { npm_lifecycle_event: event, npm_command: command, npm_config_local_prefix: project } = process.env;

if (event === 'prepare' && (command === 'ci' || command === 'install') && isRoot(project)) {
  // The user has just installed this clone's packages, perhaps with --omit=dev, so install no others.
  if (canBuild()) build();
} else {
  install();
  build();
}
