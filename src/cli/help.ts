import { type Command, variableOf } from './command.js';

export function overview(commands: Command[]): string {
  return [
    'Keyloom runs jobs with keyed state, event time and exactly-once processing on Redis.',
    'Usage: keyloom COMMAND [OPTIONS]',
    `Commands:\n${columns(commands.map(({ name, argument, summary }) => [`${name} ${argument}`, summary]))}`,
    `Options:\n${columns([
      ['-h, --help', "Show this help, or after a command, that command's"],
      ['-v, --version', 'Show the version'],
    ])}`,
  ].join('\n\n');
}

export function helpFor({ name, argument, summary, flags, examples }: Command): string {
  const rows = Object.entries(flags).map(([flag, { value = '', help }]): Row => [`--${flag} ${value}`, help]);
  return [
    `${summary}.`,
    `Usage: keyloom ${name} ${argument} [OPTIONS]`,
    `Options:\n${columns(rows)}`,
    `Each option has a variable, such as ${variableOf('data-dir')} for --data-dir. The option wins.`,
    `Examples:\n${examples.map((example) => `  ${example}`).join('\n')}`,
  ].join('\n\n');
}

type Row = [term: string, explanation: string];

function columns(rows: Row[]): string {
  const width = Math.max(...rows.map(([term]) => term.length));
  return rows.map(([term, explanation]) => `  ${term.padEnd(width)}  ${explanation}`).join('\n');
}
