import { type Command, variableOf } from './command.js';

export function overview(commands: Command[]): string {
  return [
    'Keyloom runs jobs with keyed state, event time and exactly-once processing on Redis.',
    'Usage: keyloom COMMAND [OPTIONS]',
    `Commands:\n${columns(commands.map(rowOf))}`,
    `Options:\n${columns([
      ['-h, --help', "Show this help, or after a command, that command's"],
      ['-v, --version', 'Show the version'],
    ])}`,
  ].join('\n\n');
}

/** `relatives` are the other members of the command's family. */
export function helpFor(command: Command, relatives: Command[]): string {
  const flags = Object.entries(command.flags);
  const rows = flags.map(([flag, { value = '', help }]): Row => [`--${flag} ${value}`, help]);
  const without = flags.filter(([, flag]) => flag.hasNoVariable).map(([name]) => `--${name}`);
  const exceptions = without.length > 0 ? ` but ${without.join(', ')}` : '';
  const variables = `Each option${exceptions} has a variable, such as ${variableOf('data-dir')} for --data-dir. The option wins.`;
  return [
    `${command.summary}.`,
    `Usage: keyloom ${rowOf(command)[0]} [OPTIONS]`,
    `Options:\n${columns(rows)}`,
    ...(without.length < flags.length ? [variables] : []),
    `Examples:\n${command.examples.map((example) => `  ${example}`).join('\n')}`,
    ...(relatives.length > 0 ? [`Related commands:\n${columns(relatives.map(rowOf))}`] : []),
  ].join('\n\n');
}

function rowOf(command: Command): Row {
  return [`${command.name} ${command.arguments}`.trim(), command.summary];
}

type Row = [term: string, explanation: string];

function columns(rows: Row[]): string {
  const width = Math.max(...rows.map(([term]) => term.length));
  return rows.map(([term, explanation]) => `  ${term.padEnd(width)}  ${explanation}`).join('\n');
}
