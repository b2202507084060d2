import { readdirSync, readFileSync } from 'node:fs';

/** A project that `keyloom init` can write. Its files are in the package's `templates` folder. */
export interface Template {
  name: string;
  summary: string;
  /** The project's `npm start`. */
  start: string;
  /** What that command does, as shown to the user. */
  outcome: string;
}

/** The first is the default. */
export const TEMPLATES: Template[] = [
  {
    name: 'sessions',
    summary: 'A stream: page views from a file, grouped into sessions',
    start: 'keyloom run job.ts --fresh',
    outcome: 'prints the sessions in views.jsonl',
  },
  {
    name: 'actors',
    summary: 'A service: shopping carts with state, timers and calls',
    start: 'keyloom run job.ts --port 7070',
    outcome: 'serves the carts and a dashboard until Ctrl-C',
  },
  {
    name: 'kafka',
    summary: 'Kafka to Kafka: clicks per minute, exactly once',
    start: 'keyloom run job.ts --port 7070',
    outcome: 'needs a broker and two topics: see README.md',
  },
];

const TSCONFIG = `{
  "compilerOptions": {
    "target": "es2023",
    "module": "nodenext",
    "types": ["node"],
    "strict": true,
    "skipLibCheck": true,
    "noEmit": true
  }
}
`;

/** The text of each file, by its name. */
export function filesOf(template: Template): Map<string, string> {
  const folder = new URL(`../../../templates/${template.name}/`, import.meta.url);
  const names = readdirSync(folder).sort();
  const files = new Map(names.map((name) => [name, readFileSync(new URL(name, folder), 'utf8')]));
  return files.set('tsconfig.json', TSCONFIG);
}
