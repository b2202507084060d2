import { counted, show } from '../../base/describe.js';
import { stderrLogger as log } from '../../base/log/log.js';
import { type Command, EXIT, JOB_FLAGS, JSON_FLAG } from '../command.js';
import { confirm, YES_FLAG } from '../confirm.js';
import { withJobClient } from '../job-client.js';
import { printJson, printLine } from '../output.js';

/** `keyloom erase`. */
export const erase: Command[] = [
  {
    name: 'erase',
    summary: 'Delete all that the job holds under these keys',
    arguments: 'KEY...',
    flags: {
      only: { value: 'ID,ID', help: 'Only in these actors and steps. Default: all', hasNoVariable: true },
      durable: { help: 'Wait until no restore can bring the keys back', hasNoVariable: true },
      'purge-checkpoints': { help: 'Wait until no kept checkpoint holds the keys', hasNoVariable: true },
      timeout: {
        value: 'DURATION',
        help: 'Give up after this long. Default: 30s, or 10m for several keys or a purge',
        hasNoVariable: true,
      },
      ...JOB_FLAGS,
      ...YES_FLAG,
      ...JSON_FLAG,
    },
    examples: ['keyloom erase alice', 'keyloom erase alice bob --only account,per-user --purge-checkpoints --yes'],

    async run(args, flags) {
      const keys = args.all('KEY');
      const json = flags.isOn('json');
      const options = {
        only: flags.text('only')?.split(/\s*,\s*/),
        durable: flags.isOn('durable'),
        purgeCheckpoints: flags.isOn('purge-checkpoints'),
        timeout: flags.duration('timeout'),
      };
      const what = keys.length === 1 ? `the key ${show(keys[0])}` : counted(keys.length, 'key');
      const { result, hasCheckpoints } = await withJobClient(undefined, flags, async (client, job) => {
        const where = options.only ? ` in ${options.only.map(show).join(', ')}` : '';
        await confirm(flags, `This deletes all that the job '${job}' holds under ${what}${where}.`);
        const result = await client.erase(keys, options);
        return { result, hasCheckpoints: client.operations.job.definition.checkpoints };
      });
      if (json) printJson(result);
      else if (result.erasedIn.length > 0) printLine(`Erased ${what} in ${result.erasedIn.join(', ')}.`);
      else printLine(`Redis held nothing under ${what}.`);
      if (!json && hasCheckpoints && !options.purgeCheckpoints)
        log.info('Checkpoints keep erased data until they are replaced, which --purge-checkpoints does at once.');
      return EXIT.ok;
    },
  },
];
