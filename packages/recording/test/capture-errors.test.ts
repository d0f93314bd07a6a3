import { BleError } from 'blueproxy';
import { MockTransport } from 'blueproxy/mocks';
import { MAX_CAPTURE_SIZE, readCapture, replay } from 'blueproxy/recording';
import { ADDRESS_A, ADDRESS_B, FILES, formatEvents, readHciPackets } from './harness/capture-fixtures.ts';
import {
  KETTLE_ADDRESS,
  KETTLE_TRACE,
  buildBtsnoop,
  buildPcap,
  buildPcapng,
  createAdvertisingReport,
  createConnectEvent,
  createConnectInd,
  createHciEvent,
  createLinkLayerPackets,
  createAclPackets,
  toSnifferFrames,
} from './harness/captures.ts';

describe('missing data', () => {
  const truncatedPackets = createAclPackets(1, [`< 1b 0300 ${'ab'.repeat(40)}`]).map((packet) => ({
    ...packet,
    capturedLength: 15,
  }));

  test('a truncated value is omitted, with a warning and a hint', () => {
    const { devices, warnings } = readHciPackets([...truncatedPackets, ...createAclPackets(1, ['< 1b 0300 01'])]);
    expect(formatEvents(devices[0])).toEqual(['notification 3 01']);
    expect(warnings).toEqual([expect.stringMatching(/truncated.*1 packet,.*restart Bluetooth/)]);
  });

  test('a value with a missing fragment is omitted, with a warning', () => {
    const [start] = createAclPackets(1, [`< 1b 0300 ${'ab'.repeat(40)}`]);
    const { devices, warnings } = readHciPackets([start, ...createAclPackets(1, ['< 1b 0300 01'])]);
    expect([formatEvents(devices[0]), warnings]).toEqual([
      ['notification 3 01'],
      [expect.stringContaining('Fragments')],
    ]);
  });

  test.each(Object.entries(FILES))('%s that ends inside a record is read up to that record', (_, file) => {
    const { devices, warnings } = readCapture(file.subarray(0, -3));
    expect([formatEvents(devices[0]).at(-1), warnings]).toEqual([
      'notification 8 8164',
      [expect.stringContaining('truncated')],
    ]);
  });

  test.each(
    [
      ['only truncated values', buildBtsnoop(truncatedPackets), /truncated.*snoop log/],
      [
        'only encrypted packets',
        buildPcap(toSnifferFrames([{ llid: 2, hex: '0102030405', encryption: 'unknown key' }], 272), 272),
        /encrypted/,
      ],
      ['only advertising', buildBtsnoop([createAdvertisingReport(ADDRESS_A, '020106')]), /no GATT.*only advertising/],
      [
        'only RFCOMM',
        buildBtsnoop([createHciEvent(0x03, '00 0b00 112233445566 01 00'), ...createAclPackets(0x0b, ['>@0x41 0bef'])]),
        /Classic/,
      ],
      ["only the server's side", buildBtsnoop(createAclPackets(1, ['< 0a 0300', '> 0b 01'])), /only the GATT server/],
      ['only a connection', buildBtsnoop([createConnectEvent(1, ADDRESS_A)]), /nothing was read/],
      ['no packets', buildBtsnoop([]), /no packets.*restart Bluetooth/],
      ['Ethernet', buildPcap([{ hex: '00'.repeat(60) }], 1), /link type 1,/],
      ['a zip archive', Buffer.from('PK\x03\x04 and so on, and so forth'), /unpack/],
      ['text', Buffer.from('Dear diary, today I captured nothing at all.'), /not a capture/],
      ['the text of a bug report', Buffer.from('==========\n== dumpstate: 2025'), /btsnoop_hci.log/],
      ['only zeros', Buffer.alloc(1000), /not a capture/],
      ['no bytes', Buffer.alloc(0), /empty/],
      ['too many bytes', new Uint8Array(MAX_CAPTURE_SIZE + 1), /limit is 200 MB/],
      ['its name instead of its bytes', 'btsnoop_hci.log', /bytes/],
    ].map(([name, file, expectedMessage]) => ({ name, file, expectedMessage })),
  )('a file with $name is rejected with the cause', ({ file, expectedMessage }) => {
    expect(() => readCapture(file)).toThrow(
      expect.objectContaining({ code: 'invalid-argument', message: expect.stringMatching(expectedMessage) }),
    );
  });
});

test('reading stops with a warning at the device limit', () => {
  const start = buildBtsnoop([createConnectEvent(1, ADDRESS_A), ...createAclPackets(1, ['< 1b 0300 01'])]);
  const record = buildBtsnoop([createConnectEvent(2, ADDRESS_B)]).subarray(16);
  const records = Buffer.alloc(record.length * 60_000, record);
  const addressOffset = 24 + 9;
  for (let index = 0; index < 60_000; index++) records.writeUInt16LE(index, index * record.length + addressOffset);
  expect(readCapture(Buffer.concat([start, records]))).toMatchObject({
    truncated: true,
    warnings: [expect.stringContaining('limit')],
    devices: [{ id: 'aa0000000001' }],
  });
});

test('reading stops at the handle limit, since a handle takes far more memory than its 4 bytes in the file', () => {
  const start = buildBtsnoop([createConnectEvent(1, ADDRESS_A), ...createAclPackets(1, ['< 1b 0300 01'])]);
  const record = buildBtsnoop(createAclPackets(2, [`< 05 01 ${'0000 0229'.repeat(128)}`], 600)).subarray(16);
  const records = Buffer.alloc(record.length * 4500, record);
  const connectionHandleOffset = 24 + 1;
  const firstEntryOffset = 24 + 11;
  for (let index = 0; index < 4500 * 128; index++) {
    const recordOffset = (index >> 7) * record.length;
    records[recordOffset + connectionHandleOffset] = 2 + (index >> 16);
    records.writeUInt16LE(index & 0xffff, recordOffset + firstEntryOffset + (index & 127) * 4);
  }
  expect(readCapture(Buffer.concat([start, records]))).toMatchObject({ truncated: true, devices: [{}] });
}, 60_000);

test('a corrupt file gives either a recording that can be replayed, or a BleError', () => {
  let seed = 15;
  function randomInt(limit) {
    seed = (Math.imul(seed, 1664525) + 1013904223) >>> 0;
    return Math.floor((seed / 2 ** 32) * limit);
  }
  const packets = [createConnectInd(KETTLE_ADDRESS), ...createLinkLayerPackets(KETTLE_TRACE)];
  const files = [
    ...Object.values(FILES),
    ...[272, 256, 251].map((type) => buildPcapng(toSnifferFrames(packets, type), type)),
  ];
  const outcomes = { read: 0, rejected: 0 };
  for (let round = 0; round < 3000; round++) {
    let file = Buffer.from(files[round % files.length]);
    const mutationCount = randomInt(12) + 1;
    for (let mutation = 0; mutation < mutationCount; mutation++) {
      const offset = randomInt(file.length);
      if (randomInt(12) === 0) {
        file = Buffer.concat([file.subarray(0, offset), file.subarray(randomInt(file.length))]);
      } else {
        const replacements = [0, 0xff, randomInt(256), randomInt(32), file[offset] ^ (1 << randomInt(8))];
        file[offset] = replacements[randomInt(replacements.length)];
      }
    }
    let recording;
    try {
      recording = readCapture(file);
    } catch (error) {
      if (!(error instanceof BleError)) throw new Error(`Round ${round}`, { cause: error });
      outcomes.rejected++;
      continue;
    }
    replay(new MockTransport(), recording);
    outcomes.read++;
  }
  expect(Math.min(outcomes.read, outcomes.rejected)).toBeGreaterThan(300);
});
