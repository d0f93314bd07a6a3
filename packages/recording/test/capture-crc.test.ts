import { readCapture } from 'blueproxy/recording';
import { formatEvents } from './harness/capture-fixtures.ts';
import {
  KETTLE_ADDRESS,
  buildPcap,
  createConnectInd,
  createLinkLayerPackets,
  toSnifferFrames,
} from './harness/captures.ts';

const connectInd = createConnectInd(KETTLE_ADDRESS);
const [first, second, third] = createLinkLayerPackets(['< 1b 0300 0048', '< 1b 0300 0049', '< 1b 0300 004a']);
const BAD_CRC_WARNING = expect.stringContaining('1 packet with a bad CRC');

describe.each([
  ['an Ubertooth with PPI headers', 192, false],
  ['the bare link layer', 251, false],
  ['an RF header without CRC flags', 256, false],
  ['an RF header with CRC flags', 256, true],
  ['an nRF Sniffer', 272, true],
])('a capture from %s', (_, linkType, isCrcChecked) => {
  function readPackets(packets) {
    const { devices, warnings } = readCapture(buildPcap(toSnifferFrames(packets, linkType, isCrcChecked), linkType));
    const values = formatEvents(devices[0]).flatMap((event) => /notification 3 (.*)/.exec(event)?.[1] ?? []);
    return { id: devices[0].id, values, warnings: warnings?.filter((warning) => warning.includes('CRC')) ?? [] };
  }

  test('omits and counts a packet with a wrong bit', () => {
    expect(readPackets([connectInd, first, { ...second, hasBitError: true }])).toMatchObject({
      values: ['0048'],
      warnings: [BAD_CRC_WARNING],
    });
  });

  test('does so without the CONNECT_IND, even for the first packet', () => {
    expect(readPackets([{ ...first, hasBitError: true }, second, third])).toMatchObject({
      values: ['0049', '004a'],
      warnings: [BAD_CRC_WARNING],
    });
  });

  test('uses the retransmission of a corrupt packet', () => {
    expect(readPackets([connectInd, { ...first, hasBitError: true }, first]).values).toEqual(['0048']);
  });

  test('ignores a corrupt advertising packet', () => {
    expect(readPackets([{ ...connectInd, hasBitError: true }, first, second]).id).toBe('000000000001');
  });

  test.each(['000000', ''])('is read if every CRC is %j', (crc) => {
    expect(readPackets([connectInd, first, second].map((packet) => ({ ...packet, crc })))).toEqual({
      id: 'a4c138001122',
      values: ['0048', '0049'],
      warnings: [],
    });
  });

  test('keeps decrypted packets, whose CRC is no longer valid', () => {
    const request = { isFromCentral: false, llid: 3, hex: '05' };
    const response = { isFromCentral: true, llid: 3, hex: '06', crc: '123456' };
    expect(readPackets([connectInd, request, response, { ...first, crc: '654321' }]).values).toEqual(['0048']);
    // crackle can omit LL_START_ENC_REQ.
    expect(readPackets([connectInd, response, { ...first, crc: '654321' }]).values).toEqual(['0048']);
  });
});

test('no value is reported if it cannot be determined which of two packets is corrupt', () => {
  const file = buildPcap(toSnifferFrames([first, { ...second, hasBitError: true }], 192), 192);
  expect(() => readCapture(file)).toThrow('2 packets with a bad CRC');
});
