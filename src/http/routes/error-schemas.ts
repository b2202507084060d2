import * as z from 'zod';
import type { ErrorBody, ReportedError } from '../bodies.js';
import { STATUS_OF } from '../problem.js';
import { named, objectOf } from '../schema.js';

/** The body of an error response. */
export const ERROR: z.ZodType<ErrorBody> = named(
  'Error',
  objectOf<ErrorBody>({
    error: objectOf<ErrorBody['error']>({
      code: z.string().describe(`To branch on. Later versions may add to these: ${Object.keys(STATUS_OF).join(', ')}.`),
      message: z.string().describe('For people.'),
      reason: z.string().optional().describe("With the code refused: the code of the handler's TerminalError."),
    }),
  }),
);

/** What a handler or a step threw, as part of a dead letter or of a key's state. */
export const ERROR_REPORT: z.ZodType<ReportedError> = named(
  'ErrorReport',
  objectOf<ReportedError>({
    name: z.string(),
    message: z.string(),
    stack: z.string().optional(),
    code: z.string().optional(),
    cause: z.lazy(() => ERROR_REPORT).optional(),
  }),
);
