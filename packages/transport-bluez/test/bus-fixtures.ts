// Fixtures for the tests that use a socket of their own as the bus.
import { mkdtempSync } from 'node:fs';
import { join } from 'node:path';
import { CentralManagerProxy } from 'blueproxy';
import { BluezTransport } from 'blueproxy/bluez';

/** Functions that run in reverse order after the current test. */
export const cleanUps = [];
/** The current test's socket path, at which nothing listens initially. */
export let socketPath;

beforeEach(() => {
  socketPath = join(mkdtempSync(join(process.env.BLUEPROXY_TEST_DIRECTORY, 'bus-')), 'socket');
});
afterEach(async () => {
  for (const cleanUp of cleanUps.splice(0).toReversed()) await cleanUp();
});

export function createCentral(transport = new BluezTransport({ busAddress: `unix:path=${socketPath}` })) {
  const central = new CentralManagerProxy(transport);
  cleanUps.push(() => central.close());
  return central;
}

export const matchError = (code, text) => ({ code, message: expect.stringContaining(text) });
