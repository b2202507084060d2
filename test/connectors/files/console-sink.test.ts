import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { text } from 'node:stream/consumers';
import { expect, test } from 'vitest';
import { tether } from '../../support/tether.js';

function printing(body: string) {
  const script = `
    import { consoleSink } from '${new URL('../../../src/connectors/console-sink.ts', import.meta.url)}';
    import { writeAll } from '${new URL('./drive.ts', import.meta.url)}';
    ${body}`;
  return tether(spawn(process.execPath, ['--import', 'tsx', '--input-type=module', '--eval', script]));
}

test('prints JSON or formatted lines that cannot steer a terminal, all before it returns', async () => {
  const child = printing(String.raw`
    await writeAll(consoleSink(), [{ n: 1n, text: '\x9b2J' }]);
    console.error(await writeAll(consoleSink({ format: (record) => record.text }), [{ text: 'a\t\x1b[2Jb' }, {}]));
    await writeAll(consoleSink(), ['x'.repeat(1e6)]);
    process.exit();`);
  const [output, errors] = await Promise.all([text(child.stdout), text(child.stderr)]);
  const [json, formatted, long] = output.split('\n');
  expect([json, formatted, long?.length]).toEqual(['{"n":"1","text":"\\u009b2J"}', 'a\t\\u001b[2Jb', 1e6 + 2]);
  expect(errors).toMatch(/returned undefined, not text/);
});

test('a reader that goes away is a setup error, not a crash', async () => {
  const child = printing(
    `await writeAll(consoleSink(), ['x'.repeat(1e7)]).catch((error) => console.error(error.name));`,
  );
  child.stdout.destroy();
  const [errors, [code]] = await Promise.all([text(child.stderr), once(child, 'exit')]);
  expect([errors, code]).toEqual(['SetupError\n', 0]);
});
