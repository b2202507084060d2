// Runs one contender once, in a process of its own, checks its totals, and prints its time as JSON.
import assert from 'node:assert/strict';
import { expectedTotals, type Result, type Task } from './workload.js';

const [module, task] = [process.argv[2]!, JSON.parse(process.argv[3]!) as Task];
const { seconds, totals, note }: Result = await (await import(`./${module}.js`)).default(task);
assert.deepEqual(totals, expectedTotals(task.events), `The totals of ${module} are wrong.`);
console.log(JSON.stringify({ seconds, note }));
