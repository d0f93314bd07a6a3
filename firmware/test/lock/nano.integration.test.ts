import { LockProxy } from '../../../packages/devices/src/lock/index.ts';
import { uartWrite } from '../../../packages/devices/src/lock/profile.ts';
import {
  KEY,
  NONCE,
  PASSWORD,
  sendRequest,
  parseChallenge,
  frameMessage,
  computeMac,
} from '../../../packages/devices/test/lock/harness/wire.ts';
import { describeWithPrograms } from '../../../test-support/programs.ts';
import { BUILD_TIMEOUT_MS } from '../host/host-board.ts';
import { NANO_RELAY_PIN, createNanoFixture } from './harness/lock-fixtures.ts';
import { expectOneOpeningOfTenSeconds, defineSketchTests } from './harness/sketch-tests.ts';

jest.setTimeout(BUILD_TIMEOUT_MS);

describeWithPrograms({ 'g++': 'g++' }, 'the Nano lock, on the host against shims', () => {
  const start = defineSketchTests(createNanoFixture);

  test('releases the relay first, and retries if BLE fails to start', async () => {
    const { board } = await start({ key: KEY });
    expect(board.pinChanges[0]).toMatchObject({ pin: NANO_RELAY_PIN, state: 'high' });
    board.set('bleFails', true);
    await board.reboot();
    expect([board.getPinState(NANO_RELAY_PIN), board.isAdvertising]).toEqual(['high', false]);
    board.set('bleFails', false);
    await board.run(100);
    expect(board.isAdvertising).toBe(true);
  });

  test('sets the GAP device name to the advertised name', async () => {
    const { board } = await start({ key: KEY });
    expect(board.get('deviceName')).toBe('Lock');
  });

  test('closes on time with no client connected', async () => {
    const fixture = await start({ password: PASSWORD });
    const { closed } = await fixture.runUntilSettled(new LockProxy(fixture.device, { password: PASSWORD }).open());
    await fixture.board.dropLink();
    await expect(closed).rejects.toMatchObject({ code: 'disconnected' });
    await fixture.run(11_000);
    expectOneOpeningOfTenSeconds(fixture);
  });

  test('closes on time while loop() is blocked in a call', async () => {
    const fixture = await start({ key: KEY });
    await fixture.runUntilSettled(new LockProxy(fixture.device, { key: KEY }).open());
    fixture.board.set('rngStallMs', 20_000);
    await fixture.runUntilSettled(sendRequest(fixture.device, `?${NONCE}`));
    expectOneOpeningOfTenSeconds(fixture);
  });

  test('closes on time during a flood of requests, without a buffer overflow', async () => {
    const fixture = await start({ key: KEY });
    await fixture.runUntilSettled(new LockProxy(fixture.device, { key: KEY }).open());
    await fixture.run(9500);
    fixture.board.stepMs = 0;
    const flood = Buffer.concat(Array(7).fill(frameMessage(`?${NONCE}`)));
    for (let round = 0; round < 10; round++) {
      for (let i = 0; i < 3; i++) await fixture.device.characteristic(uartWrite).write(flood);
      await fixture.run(100);
    }
    expectOneOpeningOfTenSeconds(fixture);
  });

  test('discards the challenge and an incomplete message on disconnection', async () => {
    const { board, device, runUntilSettled, getOpenIntervals } = await start({ key: KEY });
    const answer = computeMac('open', parseChallenge(await runUntilSettled(sendRequest(device, `?${NONCE}`))));
    await runUntilSettled(device.characteristic(uartWrite).write(Buffer.from('\x02half')));
    await board.dropLink();
    expect(await runUntilSettled(sendRequest(device, `!${answer}`))).toBe('Expired');
    expect(getOpenIntervals()).toEqual([]);
  });

  test.each([
    ['the counter alone, if the generator is stuck', { rng: 'stuck' }],
    ['the generator alone, after an upload has erased the flash', { flash0: '', flash1: '' }],
  ])('challenges differ across reboots by %s', async (_, variables) => {
    const { board, device, runUntilSettled } = await start({ key: KEY });
    const seen = new Set();
    for (let boot = 0; boot < 3; boot++) {
      for (const [name, value] of Object.entries(variables)) board.set(name, value);
      await board.reboot();
      seen.add(parseChallenge(await runUntilSettled(sendRequest(device, `?${NONCE}`))));
    }
    expect(seen.size).toBe(3);
  });

  test.each([
    ['rng', 'fails'],
    ['flashFails', 'true'],
  ])('replies Error and stays closed with %s = %s', async (name, value) => {
    const { board, device, runUntilSettled, getOpenIntervals } = await start({ key: KEY });
    board.set(name, value);
    expect(await runUntilSettled(sendRequest(device, `?${NONCE}`))).toBe('Error');
    expect(getOpenIntervals()).toEqual([]);
  });

  test('still works after a power cut during a flash write', async () => {
    const { board, device, runUntilSettled, getOpenIntervals } = await start({ password: PASSWORD });
    expect(await runUntilSettled(sendRequest(device, 'wrong'))).toBe('No');
    board.set('flashCutAfter', 7);
    const lock = new LockProxy(device, { password: PASSWORD });
    await expect(runUntilSettled(lock.open())).rejects.toMatchObject({ code: 'disconnected', maybeSent: true });
    expect(getOpenIntervals()).toEqual([]);
    await board.reboot();
    await runUntilSettled(lock.open());
    expect(getOpenIntervals()).toHaveLength(1);
  });

  test('has neither temperature nor battery', async () => {
    const { device, runUntilSettled } = await start({ key: KEY });
    expect(await runUntilSettled(new LockProxy(device).readStatus())).toEqual({ link: 'uart' });
  });
});
