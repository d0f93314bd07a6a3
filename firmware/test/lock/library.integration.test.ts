import { createHmac } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import * as fc from 'fast-check';
import {
  KEY,
  NONCE,
  PASSWORD,
  parseChallenge,
  flipBit,
  computeMac,
} from '../../../packages/devices/test/lock/harness/wire.ts';
import { describeWithPrograms } from '../../../test-support/programs.ts';
import { BUILD_TIMEOUT_MS } from '../host/host-board.ts';
import { computeCrc32 } from './harness/bean-uart.ts';
import { EEPROM, FLASH, LockConsole } from './harness/lock-console.ts';

describeWithPrograms({ 'g++': 'g++' }, 'the C++ lock library', () => {
  let lock: LockConsole;
  beforeAll(async () => {
    lock = await LockConsole.start();
  }, BUILD_TIMEOUT_MS);
  afterAll(() => lock.stop());

  const requestChallenge = async () => parseChallenge(await lock.sendRequest(`?${NONCE}`));
  const advanceClock = (ms: number) => lock.runCommand(`wait ${ms}`);
  const sendRequests = async (...bodies: string[]) => {
    const replies = [];
    for (const body of bodies) replies.push(await lock.sendRequest(body));
    return replies;
  };

  test('computes the same HMAC as Node for every length around the block boundaries', async () => {
    const keys = await fc.sample(fc.uint8Array({ minLength: 32, maxLength: 32 }), { numRuns: 200, seed: 1 });
    for (const [length, key] of keys.entries()) {
      const message = Uint8Array.from({ length }, (_, i) => key[i % 32]! ^ i);
      expect(await lock.computeHmac(key, message)).toBe(createHmac('sha256', key).update(message).digest('hex'));
    }
  });

  test('rejects an answer with any single bit flipped', async () => {
    for (let bit = 0; bit < 128; bit++) {
      await lock.reset({ key: KEY });
      expect(await lock.sendRequest(`!${flipBit(computeMac('open', await requestChallenge()), bit)}`)).toBe('No');
      expect(lock.openCount).toBe(0);
    }
  });

  test('accepts a password of 128 bytes, but not a longer message that starts with it', async () => {
    const password = 'x'.repeat(128);
    await lock.reset({ password });
    expect(await sendRequests(`${password}x`, password.repeat(3), password)).toEqual(['No', 'No', 'OK']);
  });

  test('never opens with a malformed key', async () => {
    await lock.runCommand(`new 64 1 1 0 ${Buffer.from('g'.repeat(64)).toString('hex')}`);
    expect(await sendRequests(`?${NONCE}`, 'g'.repeat(64))).toEqual(['Error', 'Error']);
  });

  test('runs its timers across a wraparound of the clock', async () => {
    await lock.reset({ password: PASSWORD }, EEPROM, 2 ** 32 - 3000);
    await sendRequests(PASSWORD, 'a', 'b', 'c');
    await advanceClock(4999);
    expect(await lock.sendRequest('d')).toBe('Wait 1');
    expect(await advanceClock(5000)).toEqual([]);
    expect(await advanceClock(1)).toEqual(['Closed']);
  });

  describe.each([
    ['EEPROM', EEPROM],
    ['flash', FLASH],
  ])('in %s', (name, layout) => {
    const slots = layout.pages * layout.slots;
    const dumpStorage = async () => Buffer.from((await lock.runCommand('dump')).join(), 'hex');

    test('the lockout grows to its maximum and restarts after a reboot, and nothing is written at the maximum', async () => {
      await lock.reset({ password: PASSWORD }, layout);
      await sendRequests('a', 'b');
      for (const seconds of [5, 10, 20, 40, 80, 160, ...Array(50).fill(300)]) {
        expect(await lock.sendRequest('guess')).toBe('No');
        await advanceClock(seconds * 1000 - 1);
        await lock.runCommand('boot');
        expect(await lock.sendRequest(PASSWORD)).toBe(`Wait ${seconds}`);
        await advanceClock(seconds * 1000);
      }
      expect(lock.writtenSlots).toHaveLength(9);
      expect(await sendRequests(PASSWORD, 'a', 'b', PASSWORD)).toEqual(['OK', 'No', 'No', 'OK']);
    });

    test('distributes writes evenly across all slots', async () => {
      await lock.reset({ password: PASSWORD }, layout);
      for (let i = 0; i < slots * 1.5; i++) {
        expect(await lock.sendRequest(PASSWORD)).toBe('OK');
        if (i % 7 === 0) await lock.runCommand('boot');
      }
      expect(lock.writtenSlots).toEqual(Array.from({ length: slots * 3 }, (_, i) => i % slots));
    });

    test('never repeats a challenge, and writes one record per boot only if a challenge is requested', async () => {
      await lock.reset({ key: KEY }, layout);
      const seen = new Set();
      for (let boots = 0; boots < slots + 10; boots++) {
        seen.add(await requestChallenge()).add(await requestChallenge());
        await lock.runCommand('boot');
        await lock.runCommand('boot');
      }
      expect(seen.size).toBe(2 * (slots + 10));
      expect(lock.writtenSlots).toHaveLength(slots + 10);
    });

    test('a power cut at any byte of a write neither loses a failed attempt nor repeats a challenge', async () => {
      // Test both full storage, where the next write requires an erase, and partly filled storage.
      for (const records of [slots, 3]) {
        await lock.reset({ key: KEY }, layout);
        const earlierChallenges = [];
        for (let i = 0; i < records - 2; i++)
          earlierChallenges.push(await requestChallenge(), ...(await lock.runCommand('boot')));
        await sendRequests('a', 'b');
        const image = (await dumpStorage()).toString('hex');
        const erasedBytes = records === slots && layout === FLASH ? 4096 : 0;
        for (const bytes of [0, erasedBytes / 2, ...Array.from({ length: 16 }, (_, i) => erasedBytes + i)]) {
          for (const command of [`load ${image}`, 'boot', `cut ${bytes}`]) await lock.runCommand(command);
          expect(await lock.sendRequest(`?${NONCE}`)).toBe('power cut');
          expect(earlierChallenges).not.toContain(await requestChallenge());
          expect(await sendRequests('c', 'd')).toEqual(['No', 'Wait 5']);
        }
      }
    });

    test('does not verify an attempt until it has been stored', async () => {
      await lock.reset({ password: PASSWORD }, layout);
      await lock.runCommand('cut 5');
      expect(await lock.sendRequest(PASSWORD)).toBe('power cut');
      expect(lock.openCount).toBe(0);
    });

    test('skips worn slots, and if all are worn stays closed and retains the failure count', async () => {
      await lock.reset({ password: PASSWORD }, layout);
      await lock.runCommand('wear 2');
      expect(await sendRequests('a', 'b')).toEqual(['No', 'No']);
      await lock.runCommand(`wear ${slots}`);
      expect(new Set(await sendRequests(...Array(slots).fill(PASSWORD)))).toEqual(new Set(['Error']));
      await lock.runCommand('wear 0');
      await lock.runCommand('boot');
      expect(await sendRequests('c', PASSWORD)).toEqual(['No', 'Wait 5']);
      expect(lock.openCount).toBe(0);
    });

    test('reads a journal of format 1, and writes the next record in the documented layout', async () => {
      // The newest of three valid records has a failure count of 4. A fourth record is torn.
      const records = readFileSync(join(__dirname, 'fixtures/journal-format-1.hex'), 'utf8').replace(/\s/g, '');
      await lock.reset({ password: PASSWORD }, layout);
      await lock.runCommand(`load ${records.padEnd(slots * 32, 'f')}`);
      await lock.runCommand('boot');
      expect(await lock.sendRequest(PASSWORD)).toBe('Wait 10');
      await advanceClock(10_000);
      expect(await lock.sendRequest('guess')).toBe('No');
      const record = (await dumpStorage()).subarray((name === 'EEPROM' ? 3 : 4) * 16).subarray(0, 16);
      expect(record.toString('hex', 0, 12)).toBe('424c01050201000000000000');
      expect(record.readUInt32LE(12)).toBe(computeCrc32(record.subarray(0, 12)));
    });

    test("stays closed and does not modify a newer format, but overwrites another sketch's data", async () => {
      await lock.reset({ password: PASSWORD }, layout);
      const image = Buffer.alloc(slots * 16, 'some other data');
      await lock.runCommand(`load ${image.toString('hex')}`);
      await lock.runCommand('boot');
      expect(await lock.sendRequest(PASSWORD)).toBe('OK');

      image.write('BL\x02');
      image.writeUInt32LE(computeCrc32(image.subarray(0, 12)), 12);
      await lock.runCommand(`load ${image.toString('hex')}`);
      await lock.runCommand('boot');
      expect(await lock.sendRequest(PASSWORD)).toBe('Error');
      expect(await dumpStorage()).toEqual(image);
    });
  });
});
