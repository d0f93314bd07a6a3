import { readFileSync } from 'node:fs';
import { type Advertisement, uuid } from 'blueproxy';
import { describeWithVectors } from '../../../test-support/programs.ts';
import { FORKS, type Fork } from './harness/index.ts';
import { createCentral, createHciHarness } from './fixtures.ts';

const ADDRESS = Buffer.from([1, 0, 0, 0, 0, 0xc0]);
const REPORT_TYPE = { connectable: 0, scannable: 2, beacon: 3, scanResponse: 4 };

const parseHex = (hex: string) => Buffer.from(hex.replaceAll(' ', ''), 'hex');
const toHexObject = (map: ReadonlyMap<any, Uint8Array>) =>
  Object.fromEntries([...map].map(([key, value]) => [key, Buffer.from(value).toString('hex')]));
const toComparable = (advertisement: Advertisement) => ({
  ...advertisement,
  manufacturerData: toHexObject(advertisement.manufacturerData),
  serviceData: toHexObject(advertisement.serviceData),
});
const EMPTY_ADVERTISEMENT = { services: [], manufacturerData: {}, serviceData: {}, connectable: false };

async function startScanFixture(fork: Fork) {
  const harness = createHciHarness();
  const { central, adapter } = createCentral(harness, fork);
  const scan = await central.scan({}, { duplicates: true });
  return {
    harness,
    nextAdvertisement: async () => toComparable((await scan.next()).value.advertisement),
    sendReport: (type: number, hex: string) => adapter.sendAdvertisingReport(ADDRESS, type, parseHex(hex)),
    sendExtendedReport(type: number, hex: string) {
      const data = parseHex(hex);
      adapter.sendLeEvent(0x0d, 1, [type, 0], 0, ADDRESS, 1, 0, 0, 127, 0xc4, Buffer.alloc(9), data.length, data);
    },
  };
}

describe.each(FORKS)('advertisements through @%s/noble', (fork) => {
  test.each([
    ['two manufacturers', '04ff4c0001 04ff990402', { manufacturerData: { 0x4c: '01', 0x499: '02' } }],
    ['a 32-bit service', '050578563412', { services: [uuid('12345678')] }],
    ['a solicited service', '03140518', { solicitedServices: [uuid(0x1805)] }],
    ['empty fields', '010a 0116 01ff 0109 0103 020841', { name: 'A' }],
    ['a padded name', '050941420000', { name: 'AB' }],
    ['a shortened and a complete name', '020841 03094142 020841', { name: 'AB' }],
    ['a truncated UUID and a truncated field', '04030d180f 05ff4c00', { services: [uuid(0x180d)] }],
  ])('parses a report with %s', async (_, hex, expected) => {
    const { sendReport, nextAdvertisement } = await startScanFixture(fork);
    sendReport(REPORT_TYPE.beacon, hex);
    expect(await nextAdvertisement()).toEqual({ ...EMPTY_ADVERTISEMENT, ...expected });
  });

  test('removes the fields that a device no longer advertises, except for its name', async () => {
    const { sendReport, nextAdvertisement } = await startScanFixture(fork);
    sendReport(REPORT_TYPE.beacon, '020941 03030d18 04ff4c0001 04161a1801 020a04');
    sendReport(REPORT_TYPE.beacon, '03030f18');
    await nextAdvertisement();
    expect(await nextAdvertisement()).toEqual({ ...EMPTY_ADVERTISEMENT, name: 'A', services: [uuid(0x180f)] });
  });

  test.each([
    [REPORT_TYPE.connectable, true],
    [REPORT_TYPE.scannable, false],
  ])('merges type %d with its scan response, and reports connectable as %s', async (type, connectable) => {
    const { sendReport, nextAdvertisement } = await startScanFixture(fork);
    sendReport(type, '03030d18 020841');
    sendReport(REPORT_TYPE.scanResponse, '03030f18 03094142');
    expect(await nextAdvertisement()).toEqual({
      ...EMPTY_ADVERTISEMENT,
      name: 'AB',
      services: [uuid(0x180d), uuid(0x180f)],
      connectable,
    });
  });

  test('still reports a device that has stopped sending scan responses', async () => {
    const { sendReport, nextAdvertisement } = await startScanFixture(fork);
    sendReport(REPORT_TYPE.connectable, '03030d18');
    sendReport(REPORT_TYPE.scanResponse, '020941');
    await nextAdvertisement();
    sendReport(REPORT_TYPE.connectable, '03030f18');
    sendReport(REPORT_TYPE.connectable, '03030f18');
    expect(await nextAdvertisement()).toMatchObject({ name: 'A', services: [uuid(0x180f)] });
  });

  test('merges an extended scan response with its advertisement', async () => {
    const { sendExtendedReport, nextAdvertisement } = await startScanFixture(fork);
    sendExtendedReport(0x13, '03030d18');
    sendExtendedReport(0x1b, '020941');
    expect(await nextAdvertisement()).toEqual({
      ...EMPTY_ADVERTISEMENT,
      name: 'A',
      services: [uuid(0x180d)],
      connectable: true,
    });
  });

  test('reassembles a field that spans two extended reports', async () => {
    const { sendExtendedReport, nextAdvertisement } = await startScanFixture(fork);
    sendExtendedReport(0x20, '06ff9904 01');
    sendExtendedReport(0x00, '0203');
    expect(await nextAdvertisement()).toEqual({ ...EMPTY_ADVERTISEMENT, manufacturerData: { 0x499: '010203' } });
  });

  describeWithVectors('gatt-values.json', 'that other projects publish', (path) => {
    const vectors = JSON.parse(readFileSync(path, 'utf8')).filter(({ format }) => format === 'advertisement');

    test.each<any>(vectors)('$id', async ({ hex, expected }) => {
      const { harness, nextAdvertisement } = await startScanFixture(fork);
      Object.assign(harness.medium.addAdapter(), {
        advertising: true,
        advertisingType: REPORT_TYPE.beacon,
        advertisingData: parseHex(hex),
      });
      const { name, txPower, services, serviceData, manufacturerData } = await nextAdvertisement();
      const actual = { localName: name ?? null, txPowerDbm: txPower ?? null, serviceData, manufacturerData };
      expect({ ...actual, serviceUuids: services.sort() }).toEqual({
        ...actual,
        ...expected,
        flags: undefined, // An Advertisement has no flags.
        serviceUuids: (expected.serviceUuids ?? services).sort(),
      });
    });
  });
});
