import { GattServer, defineCharacteristic } from 'blueproxy';
import { FORKS, type Fork } from './harness/index.ts';
import { OPCODE, createAttFixture, waitUntil } from './fixtures.ts';

const defineProbe = (service: number, uuid: number) =>
  defineCharacteristic({ service, uuid, properties: ['read', 'write', 'notify'] });

// The two services have equal characteristic UUIDs, so the type of a handle does not show which service it is in.
const PROBES = {
  a1: defineProbe(0xaa00, 0xcc01),
  a2: defineProbe(0xaa00, 0xcc02),
  b1: defineProbe(0xbb00, 0xcc01),
  b2: defineProbe(0xbb00, 0xcc02),
};
const command = defineCharacteristic({ service: 0xfff0, uuid: 0xfff1, properties: ['write', 'writeWithoutResponse'] });

/** Creates a device on which each probe's value is its name, and any write to `command` swaps the two services. */
async function createSwapFixture(fork: Fork, isCached: boolean) {
  const written: string[] = [];
  const createServer = (names: (keyof typeof PROBES)[]) =>
    new GattServer<any>(
      { command, ...Object.fromEntries(names.map((name) => [name, PROBES[name]])) },
      {
        command: { write: () => swapServices() },
        ...Object.fromEntries(
          names.map((name) => [name, { read: () => Buffer.from(name), write: () => void written.push(name) }]),
        ),
      },
    );
  const fixture = await createAttFixture(fork, createServer(['a1', 'a2', 'b1', 'b2']));
  const { device, peripheral } = fixture;
  const swapSilently = () => device.manager.serve([createServer(['b1', 'b2', 'a1', 'a2'])]);
  const swapServices = (): Promise<void> => swapSilently().then(() => device.signalServicesChanged());
  if (isCached) {
    await peripheral.discover();
    await peripheral.disconnect();
  }
  const probes = peripheral.profile(PROBES);
  const read = async (name: keyof typeof PROBES) => Buffer.from(await probes[name].read()).toString();
  return { ...fixture, probes, read, written, swapServices, swapSilently };
}

const forkAndCacheCases = FORKS.flatMap((fork) => [false, true].map((isCached) => [fork, isCached] as const));

describe.each(forkAndCacheCases)('a table change during a link through @%s/noble (cached: %s)', (fork, isCached) => {
  test('that a write causes is indicated, and later calls reach their attribute', async () => {
    const { peripheral, probes, read, written } = await createSwapFixture(fork, isCached);
    await read('a1');
    await peripheral.characteristic(command).write(Uint8Array.of(1), { withResponse: true });
    await probes.a1.write(Uint8Array.of(1));
    expect([await read('a1'), written]).toEqual(['a1', ['a1']]);
  });

  test.each([true, false])('is indicated if the first write (withResponse: %s) causes it', async (withResponse) => {
    const { peripheral } = await createSwapFixture(fork, isCached);
    const onChange = jest.fn();
    peripheral.on('servicesChanged', onChange);
    await peripheral.characteristic(command).write(Uint8Array.of(1), { withResponse });
    await waitUntil(() => onChange.mock.calls.length > 0);
    expect(onChange).toHaveBeenCalledTimes(1);
  });

  test.each(['a1', 'a2'] as const)('directly after the first read affects no call for %s', async (name) => {
    const { device, probes, read, written, swapSilently } = await createSwapFixture(fork, isCached);
    device.overrideResponse = ([opcode]) => {
      if (opcode !== OPCODE.read) return;
      device.overrideResponse = undefined;
      void swapSilently();
    };
    await read('a1');
    expect(await read(name)).toBe(name);
    await probes[name].write(Uint8Array.of(1));
    expect(written).toEqual([name]);
  });

  test('between a discovery and the first read does not affect that read', async () => {
    const { peripheral, read, swapServices } = await createSwapFixture(fork, isCached);
    await peripheral.has(PROBES.a1);
    await new Promise((resolve) => setTimeout(resolve, 5));
    await swapServices();
    expect(await read('a1')).toBe('a1');
  });

  test('that is indicated just before the response to a read does not affect its result', async () => {
    const { device, read, swapServices } = await createSwapFixture(fork, isCached);
    await read('a1');
    await read('a1');
    device.overrideResponse = () => {
      device.overrideResponse = undefined;
      void swapServices().then(() => device.send([OPCODE.read + 1, ...Buffer.from('b1')]));
      return 'ignore';
    };
    expect(await read('a1')).toBe('a1');
  });

  test('that Database Out Of Sync reveals is reported once, and the services are listed again', async () => {
    const { device, peripheral, probes, read, written, swapSilently } = await createSwapFixture(fork, isCached);
    await probes.a1.write(Uint8Array.of(1));
    const onChange = jest.fn();
    peripheral.on('servicesChanged', onChange);
    await swapSilently();
    device.markOutOfSync();
    const previousCount = device.requests.length;
    expect(await read('a1')).toBe('a1');
    await probes.a1.write(Uint8Array.of(1));
    const opcodeAfterError = device.requests[previousCount + 1]![0];
    expect([opcodeAfterError, written, onChange.mock.calls.length]).toEqual([OPCODE.readByGroupType, ['a1', 'a1'], 1]);
  });

  test('that Database Out Of Sync reveals during the subscription to Service Changed affects no call', async () => {
    const { device, read, swapSilently } = await createSwapFixture(fork, isCached);
    device.overrideResponse = ([opcode]) => {
      if (opcode !== OPCODE.read) return;
      device.overrideResponse = undefined;
      device.markOutOfSync();
      void swapSilently();
    };
    expect([await read('a1'), await read('a1'), device.getCccdWrites(0x2a05).length]).toEqual(['a1', 'a1', 2]);
  });
});
