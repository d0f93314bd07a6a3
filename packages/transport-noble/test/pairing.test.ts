import { FORKS } from './harness/index.ts';
import { OPCODE, SAMPLE_BYTES, captureError, createFixture, useAdvancingFakeTimers, waitUntil } from './fixtures.ts';

describe.each(FORKS)('pairing through @%s/noble', (fork) => {
  const createSecureFixture = () => createFixture(fork, { device: { secure: [0xfff2] } });

  test('asks for no bond, so a device that ignores a bonded address pairs on every link', async () => {
    const { device, peripheral, setting } = await createSecureFixture();
    for (let linkCount = 0; linkCount < 3; linkCount++) {
      expect([await setting.read(), device.isBonded]).toEqual([SAMPLE_BYTES, false]);
      await peripheral.disconnect();
    }
  });

  test('a subscription to Service Changed that requires encryption is repeated after pairing', async () => {
    const { device, setting, value } = await createSecureFixture();
    device.onAtt = ([opcode]) => (opcode === OPCODE.write ? { attError: 0x0f } : undefined);
    await value.read();
    await value.read();
    device.onAtt = undefined;
    await setting.read();
    await setting.read();
    expect(device.signalServicesChanged()).toBe(true);
  });

  test('a Pairing Request with no response is named in the error, and the link stays usable', async () => {
    const { device, peripheral, setting, value } = await createSecureFixture();
    device.isBonded = true;
    useAdvancingFakeTimers();
    await peripheral.connect();
    let error: unknown;
    void captureError(setting.read()).then((reason) => (error = reason));
    await waitUntil(() => error ?? jest.advanceTimersByTime(50));
    expect(error).toMatchObject({
      code: 'pairing-failed',
      reason: 'no-response',
      hint: expect.stringContaining('Remove the bond on the device'),
    });
    expect(await value.read()).toEqual(Uint8Array.of(1));
  });
});
