// A vitest reporter that fails the run if any test was skipped, so that missing data or tools cannot pass for green.
export default class NoSkips {
  onTestRunEnd(modules) {
    const skipped = modules.flatMap((module) => [...module.children.allTests('skipped')]);
    for (const test of skipped) console.error(`Skipped, which CI forbids: ${test.module.moduleId} > ${test.fullName}`);
    if (skipped.length > 0) process.exitCode = 1;
  }
}
