import { resolve } from 'node:path';
import { ask } from '../ask.js';
import { type Command, EXIT } from '../command.js';
import { DescribedError } from '../exit.js';
import { type WrittenProject, writeProject } from '../init/project.js';
import { TEMPLATES, type Template } from '../init/templates.js';
import { printLine, printTable } from '../output.js';

const NAMES = TEMPLATES.map(({ name }) => name);

export const init: Command = {
  name: 'init',
  summary: 'Write a small project: a job, sample input and a test',
  arguments: '[DIR]',
  flags: {
    template: { value: NAMES.join('|'), help: `Default: it asks, or else ${NAMES[0]}`, hasNoVariable: true },
  },
  examples: ['keyloom init', 'keyloom init my-job --template actors'],

  async run(args, flags) {
    const name = flags.oneOf('template', NAMES);
    const canAsk = process.stdin.isTTY;
    const folder = args.optional('DIR') || (canAsk && (await answerTo('Which folder? [this one] '))) || '.';
    const template = TEMPLATES.find((each) => each.name === name) ?? (canAsk ? await askTemplate() : TEMPLATES[0]!);
    printNextSteps(folder, template, await writeProject(folder, template));
    return EXIT.ok;
  },
};

async function answerTo(question: string): Promise<string> {
  const answer = await ask(question);
  if (answer === undefined) throw new DescribedError('Nothing was written.');
  return answer;
}

async function askTemplate(): Promise<Template> {
  for (const [at, { name, summary }] of TEMPLATES.entries()) console.error(`  ${at + 1}  ${name.padEnd(10)}${summary}`);
  for (;;) {
    const answer = (await answerTo('Which template? [1] ')).toLowerCase() || '1';
    const chosen = TEMPLATES.find(({ name }, at) => answer === name || answer === String(at + 1));
    if (chosen) return chosen;
    console.error(`Type a name, or a number from 1 to ${TEMPLATES.length}.`);
  }
}

function printNextSteps(folder: string, template: Template, project: WrittenProject): void {
  const isHere = resolve(folder) === resolve();
  printLine(`Wrote the ${template.name} project to ${isHere ? 'this folder' : folder}: ${project.created.join(', ')}.`);
  if (project.extended.length > 0) printLine(`Added what was missing to ${project.extended.join(' and ')}.`);
  if (project.kept.length > 0) printLine(`Kept your ${project.kept.join(' and ')}.`);
  printLine();
  printLine('Next:');
  const steps = [['npm install'], [project.test], [project.start, `# ${template.outcome}`]];
  if (!isHere) printLine(`  cd ${shellWord(folder)}`);
  printTable(steps, '  ');
}

function shellWord(path: string): string {
  const word = path.startsWith('-') ? `./${path}` : path;
  return /^[\w./@+-]+$/.test(word) ? word : `'${word.replaceAll("'", "'\\''")}'`;
}
