import { messageOf } from '../../base/describe.js';
import { SetupError } from '../../base/errors.js';
import { stderrLogger as log } from '../../base/log/log.js';
import type { SavepointFolder } from '../../checkpoint/savepoints/folder.js';
import type { Savepoint, SavepointOptions } from '../../checkpoint/savepoints/savepoint.js';
import type { Client } from '../../client/client.js';
import { type Command, EXIT, type Flag, type FlagValues, JOB_FLAGS, JSON_FLAG, UsageError } from '../command.js';
import { withJobClient } from '../job-client.js';
import { printJson, printLine } from '../output.js';

const FLAGS = {
  name: { value: 'NAME', help: "The savepoint's name. Default: made from the time", hasNoVariable: true },
  to: { value: 's3://…|DIR', help: "Copy it on to this place, from the job's checkpoint store", hasNoVariable: true },
  timeout: {
    value: 'DURATION',
    help: 'Give up after this long, and let the job go on. Default: 10m',
    hasNoVariable: true,
  },
  ...JOB_FLAGS,
  ...JSON_FLAG,
} satisfies Record<string, Flag>;

export const savepoint: Command = {
  name: 'savepoint',
  summary: 'Take a savepoint while the job goes on, and print where it is',
  arguments: '[JOB]',
  flags: FLAGS,
  examples: ['keyloom savepoint job.ts', 'keyloom savepoint bank --name before-v2 --to s3://backups/bank/before-v2'],

  run: (args, flags) => takeSavepoint(args.optional('JOB'), flags, (client, options) => client.savepoint(options)),
};

export const stop: Command = {
  name: 'stop',
  summary: 'Stop the job with a savepoint, which ends all its workers, and print where it is',
  arguments: '[JOB]',
  flags: {
    savepoint: { help: 'Take the savepoint. This is required', hasNoVariable: true },
    drain: { help: 'End event time first, so that event-time windows and timers fire', hasNoVariable: true },
    ...FLAGS,
  },
  examples: ['keyloom stop --savepoint job.ts', 'keyloom run job.ts --from "$(keyloom stop --savepoint job.ts)"'],

  run(args, flags) {
    if (!flags.isOn('savepoint')) {
      throw new UsageError('stop needs --savepoint. To stop workers without one, send them SIGTERM or press Ctrl-C.');
    }
    const drain = flags.isOn('drain');
    return takeSavepoint(args.optional('JOB'), flags, (client, options) =>
      client.stopWithSavepoint({ ...options, drain }),
    );
  },
};

async function takeSavepoint(
  job: string | undefined,
  flags: FlagValues,
  request: (client: Client, options: SavepointOptions) => Promise<Savepoint>,
): Promise<number> {
  const options = { name: flags.text('name'), timeout: flags.duration('timeout') };
  const json = flags.isOn('json');
  const to = flags.text('to');
  const { withSavepointAt, asSetupError } = await import('../../checkpoint/savepoints/open.js');
  const takeOne = (): Promise<Savepoint> => withJobClient(job, flags, (client) => request(client, options));
  const takeAndCopy = async (target: SavepointFolder): Promise<Savepoint> => {
    await target.checkVacant().catch(asSetupError);
    const { location } = await takeOne();
    return withSavepointAt(location, undefined, (folder) => folder.copyTo(target)).catch((cause) => {
      throw new SetupError(`The savepoint is at ${location}, but could not be copied from here. ${messageOf(cause)}`);
    });
  };
  const taken = await (to === undefined ? takeOne() : withSavepointAt(to, undefined, takeAndCopy));
  if (json) printJson(taken);
  else printLine(taken.location);
  if (taken.stopped && !taken.drained && flags.isOn('drain')) {
    log.error(
      `Job ${taken.job} has stopped, but its drain ran out of time: the savepoint holds windows that have not fired.`,
    );
    return EXIT.failed;
  }
  if (taken.stopped && !json) log.info(`Job ${taken.job} has stopped. To go on, run it with --from ${taken.location}`);
  return EXIT.ok;
}
