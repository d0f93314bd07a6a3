import { CentralManagerProxy, GattServer, codecs, defineCharacteristic, framings } from 'blueproxy';
import { MockTransport } from 'blueproxy/mocks';
import { findNearestName } from 'blueproxy/transport';
import { testProfile } from './fixtures.ts';

const createCentral = (options) => new CentralManagerProxy(new MockTransport(), options);

function captureWarnings(action) {
  const warn = jest.spyOn(console, 'warn').mockImplementation(() => {});
  try {
    action();
    return warn.mock.calls.flat();
  } finally {
    warn.mockRestore();
  }
}

test.each([
  ['maxConections', 'maxConnections', () => createCentral({ maxConections: 1 })],
  ['timeout', 'timeouts', () => createCentral({ timeout: 1 })],
  ['conect', 'connect', () => createCentral({ timeouts: { conect: 1 } })],
  ['max_delay', 'maxDelay', () => createCentral({ reconnect: { max_delay: 1 } })],
  ['passKey', 'passkey', () => createCentral({ link: { pairing: { passKey: () => '123456' } } })],
  ['securty', 'security', () => new GattServer(testProfile, { level: { securty: 'encrypted' } })],
  ['isSecret', 'secret', () => defineCharacteristic({ ...testProfile.level, isSecret: true })],
  ['adjsut', 'adjust', () => framings.lengthPrefixed({ length: codecs.uint8, adjsut: 1 })],
  ['strat', 'start', () => framings.fixedLength({ length: 2, strat: Uint8Array.of(1) })],
])('the unknown option %s causes one warning that names %s', (unknownName, nearestName, construct) => {
  expect(captureWarnings(construct)).toEqual([expect.stringMatching(`"${unknownName}".*"${nearestName}"`)]);
});

test('valid options cause no warning', () => {
  const options = { timeouts: { find: 1 }, reconnect: false, link: { pairing: {} }, idleTimeout: undefined };
  expect(captureWarnings(() => createCentral(options))).toEqual([]);
});

test('findNearestName prefers the name with the fewest edits', () => {
  expect(findNearestName('POLL_SECOND', ['PORT', 'AWAY_SECONDS', 'POLL_SECONDS'])).toBe('POLL_SECONDS');
});
