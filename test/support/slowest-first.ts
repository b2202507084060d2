import { relative } from 'node:path';
import { BaseSequencer, type TestSpecification } from 'vitest/node';

/** Files and folders whose tests spend long waiting for leases, failovers and other processes. */
const SLOW = [
  ...['savepoints/', 'recovery/', 'worker/', 'examples/', 'upgrade/', 'cli/', 'http/', 'redis/', 'observe/'],
  ...['limits/', 'client/', 'connectors/'],
];

/** Starts the files that wait first, so that those that compute fill the gaps, and no long file is left for the end. */
export class SlowestFirst extends BaseSequencer {
  override async sort(files: TestSpecification[]): Promise<TestSpecification[]> {
    const rankOf = ({ moduleId }: TestSpecification): number => {
      const path = relative(this.ctx.config.root, moduleId);
      const rank = SLOW.findIndex((start) => path.startsWith(`test/${start}`));
      return rank < 0 ? SLOW.length : rank;
    };
    const byProject = (a: TestSpecification, b: TestSpecification) => a.project.name.localeCompare(b.project.name);
    return (await super.sort(files)).sort((a, b) => byProject(a, b) || rankOf(a) - rankOf(b));
  }
}
