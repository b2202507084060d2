#!/usr/bin/env node
import { EXIT, UsageError } from './command.js';
import { dispatch } from './dispatch.js';
import { describeFailure, exit, tolerateClosedOutput } from './exit.js';

tolerateClosedOutput();
await exit(
  await dispatch(process.argv.slice(2)).catch((error) => {
    process.stderr.write(`keyloom: error: ${describeFailure(error)}\n`);
    return error instanceof UsageError ? EXIT.usage : EXIT.failed;
  }),
);
