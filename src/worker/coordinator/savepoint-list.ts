import { isSetupError } from '../../base/errors.js';
import type { Archive } from '../../checkpoint/archive.js';
import { SavepointFolder } from '../../checkpoint/savepoints/folder.js';
import { formatSavepoints, parseSavepoints } from '../../checkpoint/savepoints/request.js';
import type { Savepoint } from '../../checkpoint/savepoints/savepoint.js';
import { inspect } from '../../storage/redis/record.js';
import type { SessionScope } from '../scope/scope.js';
import type { DecisionWriter } from './decision-writer.js';

const MAX_LISTED = 100;

/** Keeps the newest savepoints of the job's store listed in Redis, where clients can see them. */
export class SavepointList {
  /** Counts calls of `with`, so that a slow `refresh` does not overwrite a savepoint that was added meanwhile. */
  private additions = 0;

  constructor(
    private readonly scope: SessionScope,
    private readonly setup: { readonly archive: Archive; readonly writer: DecisionWriter },
  ) {}

  /** Returns the value of the job record's `savepoints` field with this savepoint added. The caller writes it. */
  async with(savepoint: Savepoint): Promise<string> {
    this.additions++;
    const others = (await this.listed()).filter(({ location }) => location !== savepoint.location);
    return formatSavepoints([savepoint, ...others].slice(0, MAX_LISTED));
  }

  /** Rebuilds the list from the store, since users move and delete savepoints. An unreadable store changes nothing. */
  async refresh(): Promise<void> {
    const { additions } = this;
    const found = await this.stored().catch(() => undefined);
    if (!found) return;
    const savepoints = formatSavepoints(found.slice(0, MAX_LISTED));
    const isSame = savepoints === formatSavepoints(await this.listed());
    if (!isSame && additions === this.additions) await this.setup.writer.write({ fields: { savepoints } });
  }

  private async listed(): Promise<Savepoint[]> {
    return parseSavepoints((await inspect(this.setup.writer.home, ['savepoints'])).savepoints);
  }

  private async stored(): Promise<Savepoint[]> {
    const found: Savepoint[] = [];
    for (const folder of await SavepointFolder.allOf(this.setup.archive.store, this.scope.plan.name)) {
      // Skip a damaged savepoint, so that the others are still listed.
      const manifest = await folder.find().catch((error) => (isSetupError(error) ? undefined : Promise.reject(error)));
      if (manifest) found.push(folder.describe(manifest));
    }
    return found.sort((a, b) => b.createdAt - a.createdAt);
  }
}
