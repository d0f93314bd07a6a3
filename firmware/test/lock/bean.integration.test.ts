import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { LockProxy, lockSecretFile } from '../../../packages/devices/src/lock/index.ts';
import { KEY, NONCE, PASSWORD, frameMessage } from '../../../packages/devices/test/lock/harness/wire.ts';
import { describeWithPrograms } from '../../../test-support/programs.ts';
import { BUILD_TIMEOUT_MS } from '../host/host-board.ts';
import { AVR_PROGRAMS, buildBean } from './harness/build-bean.ts';
import { createBeanFixture } from './harness/lock-fixtures.ts';
import { expectOneOpeningOfTenSeconds, defineSketchTests } from './harness/sketch-tests.ts';
import { FIRMWARE_DIRECTORY } from './harness/build-directory.ts';

jest.setTimeout(BUILD_TIMEOUT_MS);

describeWithPrograms(AVR_PROGRAMS, 'the Bean lock, on the real Bean core in avr8js', () => {
  const start = defineSketchTests(createBeanFixture);

  test('boots with the relay off, sleeps when idle, and wakes up to open', async () => {
    const { board, device, runUntilSettled } = await start({ password: PASSWORD });
    expect(board.isRelayPinHigh).toBe(true);
    board.run(5000);
    expect(board.colours).toEqual([
      [255, 0, 0],
      [0, 0, 0],
    ]);
    board.sleepTimeMs = 0;
    board.run(10_000);
    expect(board.sleepTimeMs).toBeGreaterThan(8500);
    expect(board.openIntervals).toEqual([]);

    const { closed } = await runUntilSettled(new LockProxy(device, { password: PASSWORD }).open());
    const sleepTimeBeforeMs = board.sleepTimeMs;
    await runUntilSettled(closed);
    expect(board.sleepTimeMs).toBe(sleepTimeBeforeMs);
    expect(board.openIntervals[0]!.until! - board.openIntervals[0]!.from).toBeLessThan(10_012);
  });

  test('sends each reply in a separate frame for the original app, and shows the original colours', async () => {
    const { board } = await start({ password: PASSWORD });
    board.send(Buffer.concat([frameMessage('wrong'), Buffer.from('\x02half'), frameMessage(PASSWORD)]));
    board.run(11_000);
    expect(board.serialFrames).toEqual(['No', 'Error', 'OK', 'Closed'].flatMap((word) => [word, '\r\n']));
    expect(board.colours.map(String)).toEqual(['255,0,0', '241,196,15', '0,0,255', '0,255,0', '0,0,0', '255,0,0']);
  });

  test('releases the relay on time while a flood of requests keeps the CPU hashing', async () => {
    const fixture = await start({ key: KEY });
    await fixture.runUntilSettled(new LockProxy(fixture.device, { key: KEY }).open());
    fixture.board.run(9000);
    for (let i = 0; i < 15; i++) {
      fixture.board.send(frameMessage(`?${NONCE}`));
      fixture.board.run(130);
    }
    expect(fixture.board.serialFrames.filter((frame) => frame.startsWith('Challenge')).length).toBeGreaterThan(5);
    expectOneOpeningOfTenSeconds(fixture);
  });

  test('uses the amounts of flash and RAM that docs/lock.md states', async () => {
    const { flashBytes, staticRamBytes } = await buildBean(lockSecretFile.format({ key: KEY }));
    const { board, device, runUntilSettled } = await start({ key: KEY });
    await runUntilSettled(new LockProxy(device, { key: KEY }).open());
    const docs = readFileSync(join(FIRMWARE_DIRECTORY, '../docs/lock.md'), 'utf8');
    const measured = { Flash: flashBytes, 'Static RAM': staticRamBytes, Stack: board.getMaxStackBytes(staticRamBytes) };
    for (const [name, bytes] of Object.entries(measured)) {
      const documentedBytes = Number(new RegExp(`\\| ${name} +\\| +([\\d,]+) B`).exec(docs)?.[1]?.replace(',', ''));
      // The figures vary slightly with the compiler version and the timing of interrupts.
      expect({ name, isWithinTolerance: Math.abs(bytes / documentedBytes - 1) < 0.15 || bytes }).toEqual({
        name,
        isWithinTolerance: true,
      });
    }
  });
});
