import { LockProxy, LockServer } from 'blueproxy/devices';
import { FORKS } from './harness/index.ts';
import { createCentral, createHciHarness, waitUntil } from './fixtures.ts';

const password = 'open sesame';

describe.each(FORKS)('a lock on ble-host, through @%s/noble', (fork) => {
  async function createLockFixture(link: 'bean' | 'uart' = 'bean') {
    const changes: boolean[] = [];
    const server = new LockServer({ password, link, openFor: 50, onChange: (isOpen) => changes.push(isOpen) });
    const harness = createHciHarness();
    const device = await harness.addDevice(server, { name: 'Door' }, { mtu: 23 });
    const { central, adapter } = createCentral(harness, fork);
    return { changes, device, central, adapter, peripheral: central.peripheral(device.id) };
  }

  test.each(['bean', 'uart'] as const)('opens with the correct password over %s, and closes again', async (link) => {
    const { changes, peripheral } = await createLockFixture(link);
    const { closed } = await new LockProxy(peripheral, { password }).open();
    await closed;
    expect(changes).toEqual([true, false]);
  });

  test.each(['bean', 'uart'] as const)('stays closed with a wrong password over %s', async (link) => {
    const { changes, peripheral } = await createLockFixture(link);
    await expect(new LockProxy(peripheral, { password: 'guess' }).open()).rejects.toMatchObject({
      code: 'wrong-secret',
    });
    expect(changes).toEqual([]);
  });

  test.each([
    ['never discovered', 'peripheral-not-found'],
    ['discovered earlier', 'timeout'],
  ])('never opens if it was out of range until open() failed (%s)', async (discoveryState, code) => {
    const { changes, device, central, adapter, peripheral } = await createLockFixture();
    await (discoveryState === 'discovered earlier' ? central.find({ id: device.id }) : central.waitUntilReady());
    device.setInRange(false);
    const lock = new LockProxy(peripheral, { password });
    await expect(lock.open({ timeout: 300 })).rejects.toMatchObject({ code });
    device.setInRange(true);
    await waitUntil(() => !adapter.initiating && !adapter.scan && !device.connected);
    // Any request that was still queued would be sent before these.
    expect(await lock.readTemperature()).toBe(21);
    expect(await lock.readBattery()).toMatchObject({ percent: 87 });
    expect(changes).toEqual([]);
  });
});
