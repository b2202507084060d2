// Prints its own steps and the imports of zod's packages, in the order in which they happen.
import { writeSync } from 'node:fs';
import { register } from 'node:module';

const hook = `
  import { writeSync } from 'node:fs';
  export function resolve(specifier, context, next) {
    if (/^(zod|@asteasolutions.*)$/.test(specifier)) writeSync(1, 'imported ' + specifier + '\\n');
    return next(specifier, context);
  }`;
register(`data:text/javascript,${encodeURIComponent(hook)}`);

const { actor, job, start } = await import('keyloom');
const app = job('idle', { checkpoint: false, actors: [actor('idle', { handlers: { ping() {} } })] });
const redis = process.argv[2]!;

const plain = await start(app, { redis });
writeSync(1, 'started without a port\n');
const serving = await start(app, { redis, port: 0 });
writeSync(1, 'started with a port\n');
const response = await fetch(`http://127.0.0.1:${serving.port}/v1/openapi.json`);
await response.arrayBuffer();
writeSync(1, `got the description: ${response.status}\n`);
await Promise.all([plain.stop(), serving.stop()]);
