import { logFormat } from '../../base/log/log.js';

const ERASE = '\u001b[K';
const [SAVE_CURSOR, RESTORE_CURSOR] = ['\u001b7', '\u001b8'];

/** Whether standard error is a terminal that shows text and can redraw a line. */
export function hasStatusLine(): boolean {
  return process.stderr.isTTY === true && process.env.TERM !== 'dumb' && logFormat() === 'text';
}

/** Shows `text` under all other output, in place of what was shown before. The cursor stays at its start. */
export function showStatus(text: string): void {
  const width = (process.stderr.columns || 80) - 1;
  process.stderr.write(`${ERASE}${SAVE_CURSOR}${text.slice(0, width)}${RESTORE_CURSOR}`);
}

/**
 * Makes every write of this process to the terminal erase the status line first, whichever process of the run drew it.
 */
export function printOverStatusLine(): void {
  if (!hasStatusLine()) return;
  for (const stream of [process.stdout, process.stderr].filter(({ isTTY }) => isTTY)) {
    const write = stream.write.bind(stream) as (...args: unknown[]) => boolean;
    stream.write = (...args: unknown[]): boolean => {
      write(ERASE);
      return write(...args);
    };
  }
}
