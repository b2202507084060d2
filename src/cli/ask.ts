import { createInterface } from 'node:readline';

/** Asks on the terminal. Ctrl-C and Ctrl-D give no answer. */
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
