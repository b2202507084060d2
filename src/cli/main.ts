#!/usr/bin/env node
import { chooseLogFormat } from '../base/log/log.js';
import { EXIT, UsageError } from './command.js';
import { dispatch } from './dispatch.js';
import { exit, logCrashes, logFailure, tolerateClosedOutput } from './exit.js';

// Only `run` writes a log. What the other commands say is for whoever typed them.
chooseLogFormat('text');
tolerateClosedOutput();
logCrashes();
await exit(
  await dispatch(process.argv.slice(2)).catch((error) => {
    logFailure(error);
    return error instanceof UsageError ? EXIT.usage : EXIT.failed;
  }),
);
