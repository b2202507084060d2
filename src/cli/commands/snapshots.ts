import { once } from 'node:events';
import { counted, messageOf, printable } from '../../base/describe.js';
import { toShownJson } from '../../base/encoding/json-text.js';
import { isSetupError, SetupError } from '../../base/errors.js';
import { stderrLogger as log } from '../../base/log/log.js';
import type { StoredSnapshot } from '../../checkpoint/savepoints/catalog.js';
import type { Undecodable } from '../../checkpoint/savepoints/verify.js';
import { checkpointsIn } from '../../storage/private-redis/data-dir.js';
import {
  type Command,
  EXIT,
  type Flag,
  type FlagValues,
  JOB_FLAGS,
  JSON_FLAG,
  showArgument,
  UsageError,
} from '../command.js';
import { nameOf, withJob } from '../job-client.js';
import { printJson, printLine, printTable } from '../output.js';

/**
 * An export is written in chunks of about this size. A write for each line would cost more than the rest of the export.
 */
const WRITE_CHARS = 64 * 1024;

const STORE_FLAGS = {
  checkpoints: { value: 's3://…|DIR', help: "The job's checkpoint store. Default: checkpoints in the data folder" },
  ...JOB_FLAGS,
} satisfies Record<string, Flag>;

const SELECTION_FLAGS = {
  checkpoint: { value: 'N', help: 'The checkpoint with this number', hasNoVariable: true },
  ...STORE_FLAGS,
} satisfies Record<string, Flag>;

/** One line of a listing. A snapshot that could not be read has `error` in place of its details. */
interface Row extends Pick<StoredSnapshot, 'kind' | 'name' | 'location'> {
  createdAt?: number;
  keyGroups?: number;
  bytes?: number;
  error?: string;
  /** What `verify` could not decode, if anything. */
  undecodable?: Undecodable[];
}

export const listSnapshots: Command = {
  name: 'snapshots list',
  isDefault: true,
  summary: "List the checkpoints and savepoints in a job's store",
  arguments: '[JOB]',
  flags: { ...STORE_FLAGS, ...JSON_FLAG },
  examples: ['keyloom snapshots job.ts', 'keyloom snapshots list bank --checkpoints s3://bucket/prefix --json'],

  async run(args, flags) {
    print(await withCatalog(args.optional('JOB'), flags, (all) => rowsOf(all, false)), flags);
    return EXIT.ok;
  },
};

export const verifySnapshots: Command = {
  name: 'snapshots verify',
  summary: "Check and decode a savepoint, by its place or name, a checkpoint, or all in a job's store",
  arguments: '[SAVEPOINT]',
  flags: { ...SELECTION_FLAGS, ...JSON_FLAG },
  examples: ['keyloom snapshots verify --job bank', 'keyloom snapshots verify s3://backups/bank/before-v2'],

  async run(args, flags) {
    const rows = await withSelected(args.optional('SAVEPOINT'), flags, (chosen) => rowsOf(chosen, true));
    print(rows, flags);
    const damaged = rows.filter(({ error }) => error !== undefined).length;
    const undecodable = rows.filter((row) => row.undecodable).length;
    const all = counted(rows.length, 'snapshot');
    if (!flags.isOn('json')) await printUndecodable(rows);
    if (damaged > 0) log.error(`${damaged} of ${all} cannot be restored.`);
    if (undecodable > 0) log.error(`Found data that cannot be decoded in ${undecodable} of ${all}.`);
    if (damaged + undecodable > 0) return EXIT.failed;
    if (!flags.isOn('json')) log.info(`Checked ${all}, and found no damage.`);
    return EXIT.ok;
  },
};

export const exportSnapshot: Command = {
  name: 'snapshots export',
  summary: 'Print the state in a savepoint, by its place or name, or else in the newest checkpoint, as JSON Lines',
  arguments: '[SAVEPOINT]',
  flags: { ...SELECTION_FLAGS, json: { help: 'Changes nothing: the output is always JSON Lines' } },
  examples: ['keyloom snapshots export --job bank > state.jsonl', 'keyloom snapshots export ./before-v2'],

  async run(args, flags) {
    const undecodable = await withSelected(args.optional('SAVEPOINT'), flags, async (chosen) => {
      const stored = chosen.findLast(({ kind }) => kind === 'checkpoint') ?? chosen.at(-1)!;
      return printExport(stored).catch(async (error: unknown) => {
        if (!(await stored.isGone())) throw error;
        throw new SetupError(
          `The job deleted checkpoint ${stored.name} while it was exported: export a savepoint instead.`,
        );
      });
    });
    if (undecodable === 0) return EXIT.ok;
    log.error(`The export is not whole: it has ${counted(undecodable, 'line')} of the type 'undecodable'.`);
    return EXIT.failed;
  },
};

/** Calls `use` with all the checkpoints and savepoints in the job's store, which stays open meanwhile. */
async function withCatalog<T>(
  job: string | undefined,
  flags: FlagValues,
  use: (all: StoredSnapshot[]) => Promise<T>,
): Promise<T> {
  const given = job ?? flags.text('job');
  const name = await (given === undefined ? withJob(undefined, flags, async (found) => found.name) : nameOf(given));
  const [{ openStore }, { Archive }, { catalogOf }, { asSetupError }] = await Promise.all([
    import('../../checkpoint/stores/open-store.js'),
    import('../../checkpoint/archive.js'),
    import('../../checkpoint/savepoints/catalog.js'),
    import('../../checkpoint/savepoints/open.js'),
  ]);
  const store = await openStore(flags.text('checkpoints') ?? checkpointsIn(flags.text('data-dir')));
  try {
    const archive = new Archive(store, name);
    const all = await catalogOf(archive);
    if (all.length === 0 && (await archive.instance()) === undefined) {
      throw new SetupError(
        `${store.address} holds nothing of the job '${name}': give the --checkpoints that it ran with.`,
      );
    }
    return await use(all);
  } catch (error) {
    return asSetupError(error);
  } finally {
    store.close();
  }
}

/**
 * Calls `use` with the savepoint or checkpoint that the user has named, or else with all of the job's. Throws if there
 * is none.
 */
async function withSelected<T>(
  savepoint: string | undefined,
  flags: FlagValues,
  use: (chosen: StoredSnapshot[]) => Promise<T>,
): Promise<T> {
  const checkpoint = flags.wholeNumber('checkpoint', 1, Number.MAX_SAFE_INTEGER);
  if (savepoint !== undefined && checkpoint !== undefined)
    throw new UsageError('Give a savepoint or --checkpoint, not both.');
  if (savepoint !== undefined && /[\\/]|^\.\.?$/.test(savepoint)) {
    const [{ withSavepointAt, asSetupError }, { storedSavepoint }] = await Promise.all([
      import('../../checkpoint/savepoints/open.js'),
      import('../../checkpoint/savepoints/catalog.js'),
    ]);
    return withSavepointAt(savepoint, undefined, (folder) => use([storedSavepoint(folder)])).catch(asSetupError);
  }
  return withCatalog(undefined, flags, (all) => {
    const [kind, name] = savepoint === undefined ? ['checkpoint', checkpoint?.toString()] : ['savepoint', savepoint];
    const chosen = all.filter((stored) => name === undefined || (stored.kind === kind && stored.name === name));
    if (chosen.length > 0) return use(chosen);
    if (name === undefined) throw new SetupError('The job has no checkpoint or savepoint yet.');
    const asPlace = savepoint === undefined ? '' : ` For a folder here, write ./ before its name.`;
    throw new SetupError(
      `The job has no ${kind} ${showArgument(name)}: \`keyloom snapshots\` lists what it has.${asPlace}`,
    );
  });
}

async function rowsOf(chosen: StoredSnapshot[], verifies: boolean): Promise<Row[]> {
  const rows: Row[] = [];
  for (const stored of chosen) {
    const row: Row = { kind: stored.kind, name: stored.name, location: stored.location };
    try {
      const { createdAt, image } = await stored.open();
      Object.assign(row, {
        createdAt: Date.parse(createdAt),
        keyGroups: image.definition.keyGroups,
        bytes: image.bytes,
      });
      const undecodable = verifies
        ? await (await import('../../checkpoint/savepoints/verify.js')).verifyImage(image)
        : [];
      if (undecodable.length > 0) row.undecodable = undecodable;
    } catch (error) {
      if (!isSetupError(error)) throw error;
      if (chosen.length > 1 && (await stored.isGone())) continue;
      row.error = messageOf(error);
    }
    rows.push(row);
  }
  return rows;
}

function print(rows: Row[], flags: FlagValues): void {
  if (flags.isOn('json')) printJson(rows);
  else {
    printTable([
      ['KIND', 'NAME', 'TAKEN', 'GROUPS', 'BYTES', 'LOCATION'],
      ...rows.map(({ kind, name, createdAt, keyGroups = '', bytes = '', location }) =>
        [
          kind,
          name,
          createdAt === undefined ? '' : new Date(createdAt).toISOString(),
          keyGroups,
          bytes.toLocaleString('en-US'),
          location,
        ].map(String),
      ),
    ]);
    for (const { error } of rows) if (error !== undefined) log.warn(error);
  }
}

async function printUndecodable(rows: Row[]): Promise<void> {
  const { describeUndecodable } = await import('../../checkpoint/savepoints/verify.js');
  for (const { kind, name, undecodable = [] } of rows) {
    for (const found of undecodable) printLine(`${kind} ${name}: ${describeUndecodable(found)}`);
  }
}

/** Prints a snapshot as JSON Lines, and returns how many lines stand for data that cannot be decoded. */
async function printExport(stored: StoredSnapshot): Promise<number> {
  let undecodable = 0;
  const { exportImage } = await import('../../checkpoint/savepoints/export.js');
  const { stdout } = process;
  try {
    let text = '';
    for await (const line of exportImage((await stored.open()).image)) {
      if (line.type === 'undecodable') undecodable++;
      text += `${printable(toShownJson(line))}\n`;
      if (text.length < WRITE_CHARS) continue;
      if (stdout.errored) throw stdout.errored;
      if (!stdout.write(text)) await once(stdout, 'drain');
      text = '';
    }
    stdout.write(text);
  } catch (error) {
    // A reader that closes the pipe early, such as `head`, is not a failure.
    if ((error as NodeJS.ErrnoException).code !== 'EPIPE') throw error;
  }
  return undecodable;
}
