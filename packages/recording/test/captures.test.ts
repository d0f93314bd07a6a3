import { uuid } from 'blueproxy';
import { readCapture } from 'blueproxy/recording';
import {
  ADDRESS_A,
  ADDRESS_B,
  FILES,
  KETTLE_EVENTS,
  formatEvents,
  readHciPackets,
  readSnifferPackets,
} from './harness/capture-fixtures.ts';
import {
  KETTLE_ADDRESS,
  KETTLE_TRACE,
  RESET_EVENT,
  buildBtsnoop,
  createAdvertisingReport,
  createConnectEvent,
  createConnectInd,
  createDisconnectEvent,
  createHciCommand,
  createHciEvent,
  createLinkLayerPackets,
  encodeL2capFrame,
  hexText,
  createAclPackets,
} from './harness/captures.ts';

test.each(Object.entries(FILES))('reads %s', (_, file) => {
  const { devices, warnings } = readCapture(file);
  expect(warnings).toBeUndefined();
  expect(devices).toMatchObject([
    {
      id: 'a4c138001122',
      name: 'Kettle',
      advertisement: { name: 'Kettle', services: [uuid('ffe0')] },
      rssi: -60,
      mtu: 100,
      services: [
        { uuid: uuid('180f'), characteristics: [{ uuid: uuid('2a19'), handle: 3, properties: ['read'] }] },
        {
          uuid: uuid('ffe0'),
          characteristics: [
            { uuid: uuid('ffe1'), handle: 6, properties: ['write', 'writeWithoutResponse'] },
            { uuid: uuid('ffe2'), handle: 8, properties: ['notify'], descriptors: [{ uuid: uuid('2902'), handle: 9 }] },
          ],
        },
      ],
    },
  ]);
  expect(formatEvents(devices[0])).toEqual(['connect', ...KETTLE_EVENTS, 'disconnect']);
  expect(devices[0].events.slice(-4, -1).map(({ at }) => at)).toEqual([160, 200, 2200]);
});

describe('links', () => {
  test.each([0x01, 0x0a, 0x29])('get their address from subevent %i, unless its status is an error', (subevent) => {
    const packets = [
      createConnectEvent(1, ADDRESS_A, subevent),
      createConnectEvent(1, ADDRESS_B, subevent, 0x02),
      ...createAclPackets(1, ['< 1b 0300 01']),
    ];
    expect(readHciPackets(packets).devices.map(({ id }) => id)).toEqual(['aa0000000001']);
  });

  test('are separate devices when a handle is reused, and one device when an address reconnects', () => {
    const { devices } = readHciPackets([
      ...createAclPackets(1, ['< 1b 0300 00']),
      createDisconnectEvent(1),
      createConnectEvent(1, ADDRESS_A),
      ...createAclPackets(1, ['< 1b 0300 01', '> 0a 0500']),
      createConnectEvent(1, ADDRESS_B),
      ...createAclPackets(1, ['< 0b ff', '< 1b 0300 02']),
      createConnectEvent(2, ADDRESS_A),
      ...createAclPackets(2, ['< 1b 0300 03']),
    ]);
    expect(devices.map((device) => [device.id, formatEvents(device).filter((line) => /\d/.test(line))])).toEqual([
      ['000000000001', ['notification 3 00']],
      ['aa0000000001', ['notification 3 01', 'notification 3 03']],
      ['bb0000000002', ['notification 3 02']],
    ]);
  });

  test('of two adapters are separate devices', () => {
    const moveToSecondAdapter = (packet) => ({ ...packet, adapterIndex: 1 });
    const packets = [
      createConnectEvent(1, ADDRESS_A),
      moveToSecondAdapter(createConnectEvent(1, ADDRESS_B)),
      ...createAclPackets(1, ['> 52 0300 01']),
    ];
    const file = buildBtsnoop([...packets, ...createAclPackets(1, ['> 52 0300 02']).map(moveToSecondAdapter)], 2001);
    expect(readCapture(file).devices.map(formatEvents)).toEqual([
      ['connect', 'write 3 01'],
      ['connect', 'write 3 02'],
    ]);
  });

  test.each([
    ["on Qualcomm's handle", createAclPackets(0xedc, ['< 1b 0300 01'])],
    ['that is mostly malformed', createAclPackets(0x123, ['<@0x1234 00', '< 1b 0300 01', '<@0x9999 00'])],
    [
      'without a connection event after a controller reset',
      [RESET_EVENT, ...createAclPackets(0x123, ['< 1b 0300 01'])],
    ],
    [
      'on a Classic link',
      [createHciEvent(0x03, '00 0b00 112233445566 01 00'), ...createAclPackets(0x0b, ['< 1b 0300 01'])],
    ],
  ])('are not created for data %s', (_, noise) => {
    expect(
      readHciPackets([...noise, createConnectEvent(1, ADDRESS_A), ...createAclPackets(1, ['< 1b 0300 02'])]).devices,
    ).toHaveLength(1);
  });

  test('have the advertisement from before the connection, also in extended reports', () => {
    const [{ advertisement }] = readHciPackets([
      createAdvertisingReport(ADDRESS_A, '05ff 5900 0102', { isExtended: true }),
      createAdvertisingReport(ADDRESS_A, '0416 0f18 57', { isExtended: true, isScanResponse: true }),
      createAdvertisingReport(ADDRESS_B, `0409 ${hexText('Bob')}`),
      createConnectEvent(1, ADDRESS_A),
      ...createAclPackets(1, ['< 1b 0300 01']),
      createAdvertisingReport(ADDRESS_A, '05ff 5900 0304'),
    ]).devices;
    expect(advertisement).toEqual({ manufacturerData: { 89: '0102' }, serviceData: { [uuid('180f')]: '57' } });
  });

  test('are not created for debug data that mostly parses as incomplete frames', () => {
    const [startFragment] = createAclPackets(0xc6f, [`<@0x1234 ${'ab'.repeat(60)}`]);
    const debug = [startFragment, startFragment, startFragment, ...createAclPackets(0xc6f, ['< 1b 0300 ee'])];
    expect(readHciPackets([...debug, ...createAclPackets(1, ['< 1b 0300 01'])]).devices.map(formatEvents)).toEqual([
      ['notification 3 01'],
    ]);
  });

  test('do not leak keys into the recording', () => {
    const key = '5ec2e7'.repeat(5) + '00';
    const keys = [
      createHciCommand(0x2019, `0100 ${'00'.repeat(10)} ${key}`),
      ...createAclPackets(1, [`<@6 06 ${key}`]),
    ];
    expect(
      JSON.stringify(
        readHciPackets([createConnectEvent(1, ADDRESS_A), ...keys, ...createAclPackets(1, ['< 1b 0300 01'])]),
      ),
    ).not.toContain('5ec2e7');
  });
});

describe('a sniffer capture', () => {
  const longValue = 'ab'.repeat(60);
  const createWrite = (eventCounter, overrides = {}) => ({
    isFromCentral: true,
    llid: 2,
    hex: encodeL2capFrame('52 0300 01'),
    eventCounter,
    ...overrides,
  });

  test.each([272, 256, 251])(
    'with link type %i has the address, and reassembles fragments without their retransmissions',
    (linkType) => {
      const packets = createLinkLayerPackets([...KETTLE_TRACE, `> 52 0600 ${longValue}`, `< 1b 0800 ${longValue}`]);
      const duplicated = packets.flatMap((packet) => [packet, { ...packet, eventCounter: packet.eventCounter + 1 }]);
      const terminate = { isFromCentral: true, llid: 3, hex: '0213', eventCounter: 99 };
      const [device] = readSnifferPackets(
        [createConnectInd(KETTLE_ADDRESS), ...duplicated, terminate],
        linkType,
      ).devices;
      expect(device.id).toBe('a4c138001122');
      expect(formatEvents(device)).toEqual([
        'connect',
        ...KETTLE_EVENTS,
        `write 6 ${longValue}`,
        `notification 8 ${longValue}`,
        'disconnect',
      ]);
    },
  );

  test.each([
    ['in consecutive connection events', [createWrite(0xffff), createWrite(0), createWrite(0), createWrite(1)], 1],
    ['with the other sequence number', [createWrite(1), createWrite(2, { sequenceNumber: 1 })], 2],
    ['some events later, in a filtered file', [createWrite(1), createWrite(3)], 2],
    [
      'after an empty packet',
      [createWrite(1), createWrite(1, { llid: 1, hex: '', sequenceNumber: 1 }), createWrite(2)],
      2,
    ],
    ['with a bad CRC', [createWrite(1, { hasBadCrc: true, hex: encodeL2capFrame('52 0300 81') }), createWrite(2)], 1],
  ])('counts a write that is repeated %s', (_, packets, count) => {
    expect(formatEvents(readSnifferPackets(packets).devices[0])).toEqual(Array(count).fill('write 3 01'));
  });

  test('without directions distinguishes a retransmission from a new identical write', () => {
    const empty = createWrite(0, { llid: 1, hex: '' });
    const { devices, warnings } = readSnifferPackets(
      [createWrite(0), empty, createWrite(0), empty, empty, empty, createWrite(0)],
      251,
    );
    expect([formatEvents(devices[0]).length, warnings]).toEqual([2, [expect.stringContaining('direction of packets')]]);
  });

  test.each([272, 256])('with link type %i omits encrypted packets, unless they were decrypted', (linkType) => {
    const start = [createWrite(1), { isFromCentral: false, llid: 3, hex: '05', eventCounter: 2 }];
    const withoutKey = readSnifferPackets(
      [...start, createWrite(5, { sequenceNumber: 1, encryption: 'unknown key' })],
      linkType,
    );
    expect([formatEvents(withoutKey.devices[0]).length, withoutKey.warnings]).toEqual([
      1,
      [expect.stringMatching(/encrypted.*key/)],
    ]);
    const withKey = readSnifferPackets(
      [...start, createWrite(5, { sequenceNumber: 1, encryption: 'decrypted' })],
      linkType,
    );
    expect([formatEvents(withKey.devices[0]).length, withKey.warnings]).toEqual([2, undefined]);
  });
});
