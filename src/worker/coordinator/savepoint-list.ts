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
  private additions = 0;

  constructor(
    private readonly scope: SessionScope,
    private readonly setup: { readonly archive: Archive; readonly director: DecisionWriter },
  ) {}

  /** The record's field with one more. */
  async with(savepoint: Savepoint): Promise<string> {
    this.additions++;
    const others = (await this.listed()).filter(({ location }) => location !== savepoint.location);
    return formatSavepoints([savepoint, ...others].slice(0, MAX_LISTED));
  }

  /** Users move and delete savepoints. If the store cannot be read, the list stays as it is. */
  async refresh(): Promise<void> {
    const { additions } = this;
    const found = await this.stored().catch(() => undefined);
    if (!found) return;
    const savepoints = formatSavepoints(found.slice(0, MAX_LISTED));
    const isSame = savepoints === formatSavepoints(await this.listed());
    if (!isSame && additions === this.additions) await this.setup.director.direct({ fields: { savepoints } });
  }

  private async listed(): Promise<Savepoint[]> {
    return parseSavepoints((await inspect(this.setup.director.home, ['savepoints'])).savepoints);
  }

  private async stored(): Promise<Savepoint[]> {
    const found: Savepoint[] = [];
    for (const folder of await SavepointFolder.allOf(this.setup.archive.store, this.scope.plan.name)) {
      // One that is damaged must not hide the others.
      const manifest = await folder.find().catch((error) => (isSetupError(error) ? undefined : Promise.reject(error)));
      if (manifest) found.push(folder.describe(manifest));
    }
    return found.sort((a, b) => b.createdAt - a.createdAt);
  }
}
