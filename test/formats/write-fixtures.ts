// `npm run fixtures` writes the fixtures of the newest format, just before its release. Then raise RELEASED_FORMAT.
// Run it with the oldest supported Redis, since a server cannot load the file of a newer one.
import { FORMAT } from '../../src/base/encoding/format.js';
import { fixturesOf, RELEASED_FORMAT, writeFixtures } from './fixtures.js';

if (FORMAT <= RELEASED_FORMAT) {
  console.error(`Format ${FORMAT} is released, so its fixtures never change: raise FORMAT first.`);
  process.exit(1);
}
await writeFixtures(fixturesOf(FORMAT));
