import * as devicesModule from 'blueproxy/devices';
import { readCapture } from 'blueproxy/recording';
import { formatEvents } from './harness/capture-fixtures.ts';
import { buildBtsnoop, createLockLog, hexText } from './harness/captures.ts';

const profiles = [devicesModule.standard, ...Object.values(devicesModule).map((exported) => exported.profile ?? {})];
const secretDefinitions = profiles.flatMap((profile) => Object.values(profile)).filter(({ secret }) => secret);
const PASSWORD_HEX = hexText('sesame');
const REDACTED_EVENTS = ['connect', 'write 3', `notification 3 ${hexText('OK')}`];

describe.each(secretDefinitions)('the password in a write to $uuid', (definition) => {
  test('is omitted with a warning, and the reply is kept', () => {
    const { devices, warnings } = readCapture(buildBtsnoop(createLockLog(definition, PASSWORD_HEX)));
    expect([formatEvents(devices[0]), warnings]).toEqual([REDACTED_EVENTS, [expect.stringContaining('0x0003')]]);
  });

  test('is omitted if only the advertisement identifies the service', () => {
    const log = createLockLog(definition, PASSWORD_HEX, { hasDiscovery: false, isAdvertised: true });
    expect(formatEvents(readCapture(buildBtsnoop(log)).devices[0])).toEqual(REDACTED_EVENTS);
  });

  test('is kept with keepSecrets', () => {
    const { devices, warnings } = readCapture(buildBtsnoop(createLockLog(definition, PASSWORD_HEX)), {
      keepSecrets: true,
    });
    expect([formatEvents(devices[0])[1], warnings]).toEqual([`write 3 ${PASSWORD_HEX}`, undefined]);
  });
});
