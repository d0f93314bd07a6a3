import { LockProxy } from '../../src/lock/index.ts';
import { useMockTransport, runTimersUntilSettled } from './harness/fixtures.ts';
import { ClassicLock } from './harness/classic-lock.ts';

const serve = useMockTransport();

function createFixture(password = 'OpenSesame', closedReply?: 'Close') {
  const firmware = new ClassicLock('OpenSesame', closedReply);
  const fixture = serve(firmware);
  return { ...fixture, firmware, lock: new LockProxy(fixture.device, { password }) };
}

describe('LockProxy with a model of the classic firmware', () => {
  test.each([undefined, 'Close'] as const)(
    'opens the lock, and resolves `closed` when it closes (%s)',
    async (closedReply) => {
      const { lock, firmware } = createFixture('OpenSesame', closedReply);
      const { closed } = await runTimersUntilSettled(lock.open());
      const openedAt = Date.now();
      await runTimersUntilSettled(closed);
      expect(Date.now() - openedAt).toBeGreaterThanOrEqual(10_000);
      expect(firmware).toMatchObject({ openCount: 1, isOpen: false });
    },
  );

  test('ends the serial gate on every connection', async () => {
    const { lock, firmware, device } = createFixture();
    for (let i = 0; i < 3; i++) {
      await runTimersUntilSettled((await runTimersUntilSettled(lock.open())).closed);
      await device.disconnect();
    }
    expect(firmware.openCount).toBe(3);
  });

  test.each(['OpenSesamE', 'Open'])('sends the password %s once, and rejects with wrong-secret', async (password) => {
    const { lock, firmware } = createFixture(password);
    await expect(runTimersUntilSettled(lock.open())).rejects.toMatchObject({ name: 'LockError', code: 'wrong-secret' });
    expect(firmware.received.filter(({ id }) => id === 0)).toHaveLength(1);
  });

  test('times out with a hint if the password is too long, and the next attempt succeeds', async () => {
    const { lock, device } = createFixture('OpenSesame!');
    await expect(runTimersUntilSettled(lock.open({ timeout: 3000 }))).rejects.toMatchObject({
      code: 'timeout',
      maybeSent: true,
      message: expect.stringContaining('longer than its own'),
    });
    await expect(
      runTimersUntilSettled(new LockProxy(device, { password: 'OpenSesame' }).open()),
    ).resolves.toBeDefined();
  });

  test.each([
    ['"Error", then "OK"', '\x02Open'],
    ['"Error", then "No" from the stale buffer', '\x02OpenSesamX'],
  ])("opens the lock once after another client's incomplete message: %s", async (_, incompleteMessage) => {
    const { lock, firmware } = createFixture();
    firmware.onSerialData(Buffer.from(incompleteMessage));
    await runTimersUntilSettled((await runTimersUntilSettled(lock.open())).closed);
    await jest.advanceTimersByTimeAsync(20_000);
    expect(firmware.openCount).toBe(1);
  });

  test('does not attribute the "Closed" of one opening to the next', async () => {
    const { lock, firmware } = createFixture();
    const first = await runTimersUntilSettled(lock.open());
    const second = await runTimersUntilSettled(lock.open());
    await first.closed;
    await runTimersUntilSettled(second.closed);
    expect(firmware).toMatchObject({ openCount: 2, isOpen: false });
  });

  test('times out with a hint while the lock is open', async () => {
    const { lock, device } = createFixture();
    await runTimersUntilSettled(lock.open());
    await expect(
      runTimersUntilSettled(new LockProxy(device, { password: 'OpenSesame' }).open({ timeout: 500 })),
    ).rejects.toMatchObject({
      code: 'timeout',
      maybeSent: true,
      message: expect.stringContaining('while it is open'),
    });
  });

  test('uses the default timeout again after the lock has closed', async () => {
    const { lock, device } = createFixture();
    await runTimersUntilSettled((await runTimersUntilSettled(lock.open())).closed);
    const start = Date.now();
    await expect(runTimersUntilSettled(new LockProxy(device, { password: 'OpenSesame!' }).open())).rejects.toThrow(
      'longer than',
    );
    expect(Date.now() - start).toBe(10_000);
  });

  test('drops a corrupt frame, and decodes the rest of the reply', async () => {
    const { lock, firmware } = createFixture();
    let packetCount = 0;
    // The second frame is the CR after "OK".
    firmware.interceptPacket = (packet) => [++packetCount === 2 ? packet.with(5, 0x21) : packet];
    await runTimersUntilSettled((await runTimersUntilSettled(lock.open())).closed);
    expect(firmware.openCount).toBe(1);
  });

  test('reads a negative temperature among other frames while the lock is open', async () => {
    const { lock, firmware } = createFixture();
    firmware.temperature = -5;
    const { closed } = await runTimersUntilSettled(lock.open());
    const reading = lock.readTemperature();
    firmware.send({ id: 0x2090, payload: Uint8Array.of(9) });
    expect(await reading).toBe(-5);
    await runTimersUntilSettled(closed);
  });

  test('a temperature request that times out affects neither the connection nor `closed`', async () => {
    const { lock, firmware } = createFixture();
    const { closed } = await runTimersUntilSettled(lock.open());
    firmware.interceptPacket = (packet) => (packet[3] === 0x20 ? [] : [packet]);
    await expect(runTimersUntilSettled(lock.readTemperature({ timeout: 500 }))).rejects.toMatchObject({
      code: 'timeout',
    });
    await expect(runTimersUntilSettled(closed)).resolves.toBeUndefined();
  });
});
