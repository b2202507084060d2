// A program that replays one family's fixture, and prints the first case that disagrees with it, if any does.
import { disagreements, paired } from './compare.js';
import { loadFamily } from './families.js';
import { recorded } from './fixture.js';

const [name, prefix] = process.argv.slice(2) as [string, string];
const family = await loadFamily(name);
const cases = family.cases();
const chosen = paired(cases, recorded(name, cases)).filter(([one]) => one.name.startsWith(prefix));
const { value: report } = await disagreements(family, chosen).next();
console.log(report ?? `${chosen.length} cases agree`);
