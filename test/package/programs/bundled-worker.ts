// Starts a worker with the options in its argument, and stops it on SIGINT.
import { job, start } from 'keyloom';
import { account } from './bundled-bank.js';

start(job('bank', { actors: [account] }), JSON.parse(process.argv[2]!)).then((worker) => {
  process.once('SIGINT', () => worker.stop());
  console.log(JSON.stringify({ port: worker.port }));
});
