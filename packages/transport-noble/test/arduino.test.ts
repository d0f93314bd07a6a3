import { LedProxy, LockProxy, LockServer, SensorBoardServer, TemperatureProxy } from 'blueproxy/devices';
import { FORKS } from './harness/index.ts';
import { OPCODE, createByteSequence, createAttFixture, waitUntil } from './fixtures.ts';

const KEY = createByteSequence(32);
const TEMPERATURE = 'd888a9c3-f3cc-11ed-a05b-0242ac120003';

// ArduinoBLE's maximum MTU is 242 on the Nano 33 BLE, and 23 on boards with a smaller controller.
const forkAndMtuCases = FORKS.flatMap((fork) => [23, 242].map((mtu) => [fork, mtu] as const));

describe.each(forkAndMtuCases)("a device with ArduinoBLE's ATT behaviour, through @%s/noble at MTU %d", (fork, mtu) => {
  test.each([
    ['password', { password: 'open sesame' }, { password: 'guess' }],
    ['key', { key: KEY }, { key: KEY.toReversed() }],
  ])(
    'the Nano lock opens only with the correct %s, on the first link and on a later one',
    async (_, secret, wrongSecret) => {
      const changes: boolean[] = [];
      const server = new LockServer({
        ...secret,
        link: 'uart',
        openFor: 20,
        onChange: (isOpen) => changes.push(isOpen),
      });
      const { peripheral } = await createAttFixture(fork, server, { stack: 'arduino', mtu });
      for (let linkIndex = 0; linkIndex < 2; linkIndex++) {
        const { closed } = await new LockProxy(peripheral, secret).open();
        await closed;
        await peripheral.disconnect();
      }
      await expect(new LockProxy(peripheral, wrongSecret).open()).rejects.toMatchObject({ code: 'wrong-secret' });
      expect(changes).toEqual([true, false, true, false]);
    },
  );

  test('the temperature notifies although Read By Type does not find its CCCD', async () => {
    const server = new SensorBoardServer();
    const { peripheral, device } = await createAttFixture(fork, server, { stack: 'arduino', mtu });
    const received: number[] = [];
    const subscription = await new TemperatureProxy(peripheral).subscribe((value) => received.push(value));
    await server.update('temperature', 31);
    await waitUntil(() => received.includes(31));
    await subscription.unsubscribe();
    expect(device.getCccdWrites(TEMPERATURE)).toEqual(['0100', '0000']);
    expect(device.requests.filter((pdu) => pdu[0] === OPCODE.read)).toEqual([]);

    await new LedProxy(peripheral).set(true);
    expect(await new LedProxy(peripheral).read()).toBe(true);
    expect(await peripheral.discover()).toHaveLength(4);
  });
});
