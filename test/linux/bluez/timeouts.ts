// Tests that wait for one of bluetoothd's own timeouts.
import { addSensor, openTransport, value, getValueCharacteristic } from './sensor.ts';
import { waitUntil } from './fixtures.ts';

export function defineTimeoutTests(test) {
  test('a connect to an absent device blocks no other device and fails, and the device is found after it returns', async (fixture) => {
    const [absent, present] = [await addSensor(fixture), await addSensor(fixture)];
    const { connect } = await openTransport(fixture, absent.device);
    absent.device.setInRange(false);
    let failure;
    connect().catch((error) => (failure = error));
    const central = fixture.createCentral();
    expect([...(await central.peripheral(present.device.id).characteristic(value).read())]).toEqual([7]);
    expect(failure).toBeUndefined();
    await waitUntil(() => failure);
    expect(['connect-failed', 'peripheral-not-found']).toContain(failure.code);
    // bluetoothd would remove the device by itself 30 s later.
    await fixture.removeDevice(absent.device).catch(() => {});
    await expect(connect()).rejects.toMatchObject({ code: 'peripheral-not-found' });
    absent.device.setInRange(true);
    expect([...(await central.peripheral(absent.device.id).characteristic(value).read())]).toEqual([7]);
  });

  test('a request without a response closes the link, and is not reported as ATT error 0x0e', async (fixture) => {
    const { device } = await addSensor(fixture, { read: () => new Promise(() => {}) });
    const { connect, losses } = await openTransport(fixture, device);
    const error = await (await getValueCharacteristic(await connect())).read().catch((reason) => reason);
    expect([error.code, error.attCode, losses.length]).toEqual(['disconnected', undefined, 1]);
    await waitUntil(() => !device.isConnected);
  });

  test('a pending prompt is aborted when pairing times out', async (fixture) => {
    const device = await fixture.addBondingDevice('display');
    const peripheral = fixture.createCentral().peripheral(device.id);
    let promptSignal;
    const passkey = ({ signal }) => {
      promptSignal = signal;
      return new Promise(() => {});
    };
    await expect(peripheral.pair({ passkey, timeout: Infinity })).rejects.toMatchObject({ code: 'pairing-failed' });
    expect([promptSignal.aborted, await peripheral.isPaired()]).toEqual([true, false]);
  });
}
