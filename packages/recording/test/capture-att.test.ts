import { uuid } from 'blueproxy';
import { formatEvents, readHciPackets, readTrace } from './harness/capture-fixtures.ts';
import { hexText, createAclPackets } from './harness/captures.ts';

describe('ATT', () => {
  const first = '11'.repeat(22);
  const second = '22'.repeat(18);

  test.each([
    [
      'a long read',
      ['> 0a 0300', `< 0b ${first}`, '< 1b 0700 01', '> 0c 0300 1600', '< 0d 2222'],
      [`read 3 ${first}2222`, 'notification 7 01'],
    ],
    [
      'a long read that ends in an error',
      ['> 0a 0300', `< 0b ${first}`, '> 0c 0300 1600', '< 01 0c 0300 0b'],
      [`read 3 ${first}`],
    ],
    [
      'a long read that starts with a blob',
      ['> 0c 0300 0000', `< 0d ${first}`, '> 0c 0300 1600', '< 0d 22'],
      [`read 3 ${first}22`],
    ],
    [
      'prepared writes',
      [
        `> 16 0300 0000 ${second}`,
        `< 17 0300 0000 ${second}`,
        '> 16 0300 1200 33',
        '< 17 0300 1200 33',
        '> 18 01',
        '< 19',
      ],
      [`write 3 ${second}33`],
    ],
    [
      'prepared writes that are cancelled or rejected',
      ['> 16 0300 0000 11', '> 18 00', '< 19', '> 16 0300 0000 22', '> 18 01', '< 01 18 0300 0d'],
      ['write 3 22 !13'],
    ],
    [
      'error responses',
      ['> 0a 0300', '< 01 0a 0300 02', '> 12 0500 aa', '> 52 0500 bb', '< 01 12 0500 80'],
      ['read 3 !2', 'write 5 aa !128', 'write 5 bb'],
    ],
    [
      'only the client role, if the device is also a client',
      ['> 0a 0300', '< 0a 0900', '> 0b ee', '< 12 0900 ee', '> 1b 0900 ee', '< 0b 01'],
      ['read 3 01'],
    ],
    ['a response whose request was filtered out', ['< 0b ee', '> 0a 0300', '> 12 0500 01', '< 0b ee'], ['write 5 01']],
    [
      'indications, and several values in one packet',
      ['< 1d 0300 01', '> 1e', '< 23 0300 0100 02 0500 0200 0304', '> 20 0300 0500', '< 21 0100 05 0100 06'],
      ['notification 3 01', 'notification 3 02', 'notification 5 0304', 'read 3 05', 'read 5 06'],
    ],
    [
      'a command that is rejected while a read is pending',
      ['> 52 0500 01', '> 0a 0300', '< 01 52 0500 03', '< 0b 07'],
      ['write 5 01', 'read 3 07'],
    ],
    ['a signed write', [`> d2 0300 01 ${'ee'.repeat(12)}`], ['write 3 01']],
    [
      'two enhanced channels, each with a pending request',
      [
        '>@5 17 01 0c00 2700 4000 4000 0a00 4000 4100',
        '<@5 18 01 0c00 4000 4000 0a00 0000 5000 5100',
        '>@0x50 0300 0a 0300',
        '>@0x51 0300 0a 0500',
        '<@0x41 0300 0b 05',
        '<@0x40 0200 0b 03',
        '<@0x41 06',
      ],
      ['read 3 03', 'read 5 0506'],
    ],
  ])('reads %s', (_, trace, expected) => {
    expect(formatEvents(readTrace(trace))).toEqual(expected);
  });

  test('reassembles 1-byte fragments in each direction, and skips continuations without a start', () => {
    const outgoing = createAclPackets(1, [`> 52 0300 ${first}`], 1);
    const incoming = createAclPackets(1, [`< 1b 0300 ${first}`], 1);
    const interleaved = outgoing.flatMap((packet, index) => [packet, incoming[index]]);
    expect(formatEvents(readHciPackets([...incoming.slice(1), ...interleaved]).devices[0])).toEqual([
      `write 3 ${first}`,
      `notification 3 ${first}`,
    ]);
  });

  test('records a name that is read by UUID, as iOS does, without a read event', () => {
    const device = readTrace([
      '> 08 0100 ffff 002a',
      `< 09 05 0300 ${hexText('Ket')}`,
      '> 0c 0300 0300',
      `< 0d ${hexText('tle')}`,
      '> 52 0500 01',
    ]);
    expect([device.name, formatEvents(device)]).toEqual(['Kettle', ['write 5 01']]);
  });

  test('records a service that is discovered by UUID, and its included service', () => {
    const { services } = readTrace([
      '> 06 0100 ffff 0028 e0ff',
      '< 07 1000 1500',
      '> 08 1000 1500 0228',
      '< 09 08 1100 0100 0300 0f18',
      '> 08 0100 0300 0328',
      '< 09 07 0200 02 0300 192a',
    ]);
    expect(services).toMatchObject([
      { uuid: uuid('ffe0'), includes: [{ uuid: uuid('180f'), characteristics: [{ handle: 3 }] }] },
    ]);
  });

  test('lists undiscovered handles, and distinguishes subscriptions from writes', () => {
    const device = readTrace([
      '> 12 0900 0200',
      '< 13',
      '> 12 0c00 0100',
      '< 13',
      '> 52 0600 aa',
      '< 1d 0800 01',
      '> 12 0900 0000',
    ]);
    expect(device).toMatchObject({
      services: [],
      unnamed: [
        { handle: 6, properties: ['writeWithoutResponse'] },
        { handle: 8, properties: ['indicate'] },
        { handle: 11, properties: ['notify'] },
      ],
    });
    expect(formatEvents(device).filter((line) => line.includes('subscribe'))).toEqual([
      'subscribe 8',
      'subscribe 11',
      'unsubscribe 8',
    ]);
  });

  test('keeps the UUIDs of characteristics that were listed without their services', () => {
    const { unnamed } = readTrace(['> 08 0100 ffff 0328', '< 09 07 0200 02 0300 192a', '> 0a 0300', '< 0b 57']);
    expect(unnamed).toEqual([{ uuid: uuid('2a19'), handle: 3, properties: ['read'] }]);
  });
});
