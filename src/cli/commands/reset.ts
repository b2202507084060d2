import { stderrLogger as log } from '../../base/log/log.js';
import type { ObjectStore } from '../../checkpoint/stores/store.js';
import { checkpointsIn } from '../../storage/private-redis/data-dir.js';
import { type Command, EXIT, JOB_FLAGS, JSON_FLAG } from '../command.js';
import { confirm, YES_FLAG } from '../confirm.js';
import { withJob } from '../job-client.js';
import { printJson } from '../output.js';

export const reset: Command = {
  name: 'reset',
  summary: "Delete a stopped job's state and checkpoints, and keep its savepoints",
  arguments: '[JOB]',
  flags: {
    ...JOB_FLAGS,
    checkpoints: { value: 's3://…|DIR', help: 'Where its checkpoints are. Default: checkpoints in the data folder' },
    ...YES_FLAG,
    ...JSON_FLAG,
  },
  examples: [
    'keyloom reset',
    'keyloom reset bank --redis redis://127.0.0.1:6379 --checkpoints s3://bucket/prefix --yes',
  ],

  async run(args, flags) {
    const json = flags.isOn('json');
    const address = flags.text('checkpoints') ?? checkpointsIn(flags.text('data-dir'));
    const [{ resetJob }, { Servers }, { Archive }, { openStore }] = await Promise.all([
      import('../../checkpoint/recovery/reset.js'),
      import('../../storage/redis/servers.js'),
      import('../../checkpoint/archive.js'),
      import('../../checkpoint/stores/open-store.js'),
    ]);
    await withJob(args.optional('JOB'), flags, async ({ name, redis }) => {
      const servers = await Servers.open(redis);
      const ending = new AbortController();
      let store: ObjectStore | undefined;
      try {
        await resetJob({
          job: name,
          servers,
          signal: ending.signal,
          log,
          async openArchive() {
            store = await openStore(address, undefined);
            return new Archive(store, name);
          },
          confirm: (archive) => {
            const checkpoints = archive ? `, and its checkpoints from ${archive.address}` : '';
            const what = `the state, messages and dead letters of the job '${name}' from Redis at ${servers.shown}`;
            return confirm(flags, `This deletes ${what}${checkpoints}.`);
          },
        });
      } finally {
        ending.abort();
        servers.close();
        store?.close();
      }
      if (json) printJson({ job: name, checkpoints: store?.address ?? null });
      else log.info(`Job ${name} is reset. Its savepoints, and the output that it delivered, are kept.`);
    });
    return EXIT.ok;
  },
};
