import { createInterface } from 'node:readline';

/** Asks a question on the terminal. Resolves to undefined on Ctrl-C or Ctrl-D. */
export async function ask(question: string): Promise<string | undefined> {
  const terminal = createInterface({ input: process.stdin, output: process.stderr });
  const answer = await new Promise<string | undefined>((resolve) => {
    terminal.once('close', () => resolve(undefined));
    terminal.question(question, resolve);
  });
  terminal.close();
  if (answer === undefined) process.stderr.write('\n');
  return answer?.trim();
}
