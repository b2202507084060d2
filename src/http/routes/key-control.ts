// The routes that pause and resume one key, skip or retry its failing work, and cancel a delayed message.
import * as z from 'zod';
import { reportOf } from '../../base/describe.js';
import { isSetupError, isTerminal } from '../../base/errors.js';
import type { KeyOrder } from '../../dispatcher/key-order.js';
import { checkDelayedName } from '../../dispatcher/request.js';
import { Problem } from '../problem.js';
import { json, type Route, route } from '../route.js';
import { named } from '../schema.js';
import { mustBe, parsedBy } from '../validate.js';

const ADDRESS = {
  operator: z.string().describe('An actor or a keyed step.'),
  key: z
    .union([z.string(), z.number()], { error: ({ input }) => mustBe('key', input, 'text or a number') })
    .describe('Any text. A number means its decimal text.'),
  durable: z.boolean().optional().describe('Answers only once a checkpoint holds the effect.'),
};

const ORDER = named('KeyOrder', z.strictObject(ADDRESS));
const CANCELLATION = z.strictObject({
  ...ADDRESS,
  name: z.string().transform(parsedBy(checkDelayedName)).describe('The name that the message was sent with.'),
});
const RESULT = named('KeyOrderResult', z.object({ changed: z.boolean().describe('Whether it had any effect.') }));

export const KEY_CONTROL_ROUTES: Route[] = [
  orderRoute('pause', ORDER, () => ['pause'], {
    operationId: 'pauseKey',
    summary: "Stop a key's messages and timers from running",
    unchanged: 'it was paused already',
  }),
  orderRoute('resume', ORDER, () => ['resume'], {
    operationId: 'resumeKey',
    summary: 'Let a paused key run again',
    unchanged: 'it was not paused',
  }),
  orderRoute('skip', ORDER, () => ['skip'], {
    operationId: 'skipKeyWork',
    summary: "Make a key's failing or hanging message or timer a dead letter",
    unchanged: 'it has none',
  }),
  orderRoute('retry-now', ORDER, () => ['retry-now'], {
    operationId: 'retryKeyNow',
    summary: "End a key's wait for its next retry",
    unchanged: 'it was not waiting for one',
  }),
  orderRoute('cancel-delayed', CANCELLATION, ({ name }) => ['cancel', name], {
    operationId: 'cancelDelayed',
    summary: "Cancel a key's delayed message by its name",
    unchanged: 'it has no such message',
  }),
];

function orderRoute<Body extends z.output<typeof ORDER>>(
  verb: string,
  schema: z.ZodObject & z.ZodType<Body>,
  orderOf: (body: Body) => KeyOrder,
  { unchanged, ...description }: Pick<Route, 'operationId' | 'summary'> & { unchanged: string },
): Route {
  return route({
    method: 'post',
    path: `/v1/${verb}`,
    ...description,
    body: schema,
    responses: { 200: [`The key's owner has committed the order. 'changed' is false if ${unchanged}.`, RESULT] },
    problems: ['unknown-operator', 'no-checkpoints', 'job-stopped', 'refused', 'unavailable', 'timeout'],
    // Not `withRoom`: an order may be just what a full job needs.
    handle: ({ body, gateway, outgoing }) =>
      gateway.whileRunning(outgoing, async ({ operations }, signal) => {
        const options = { durable: body.durable, signal };
        return json({ changed: await operations.order(body.operator, body.key, orderOf(body), options).catch(refuse) });
      }),
  });
}

/** A damaged key and a job of format 1 refuse orders, with errors that have no code of their own in the API. */
function refuse(error: unknown): never {
  if (Problem.of(error) || !(isTerminal(error) || isSetupError(error))) throw error;
  const { message, code } = reportOf(error);
  throw new Problem('refused', message, { reason: code });
}
