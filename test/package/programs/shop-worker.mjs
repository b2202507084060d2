// A worker of a job in shop.mjs, on whichever Keyloom is installed beside it. It stops on SIGTERM.
import * as keyloom from 'keyloom';
import { copying, shop, tills } from './shop.mjs';

const { job, params, options } = JSON.parse(process.argv[2]);
try {
  const worker = await keyloom.start({ copying, shop, tills }[job](keyloom, params), options);
  process.once('SIGTERM', () => void worker.stop());
  console.log('joined');
  await worker.stopped;
} catch (error) {
  console.error(error.message);
  process.exitCode = 1;
}
