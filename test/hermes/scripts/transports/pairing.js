import { assertRejects, assertEqual, sleep } from '../assertions.js';
import { profile } from './fixtures.js';

export function getPairingCases(target) {
  const canBond = target.android && !target.plx;
  const pairOptions = canBond ? {} : { byReading: profile.encrypted };
  return [
    [
      true,
      'waits for a slow pairing dialog, and then sends a protected write exactly once',
      async ({ phone, peripheral, encrypted, getCalls }) => {
        phone.pairingDialog.delayMs = 25_000;
        if (!canBond) await assertRejects(peripheral.pair(), 'unsupported', /byReading/);
        await peripheral.pair(pairOptions);
        await encrypted.write(3);
        assertEqual([phone.bonds.size, getCalls('write').length, await encrypted.read()], [1, 1, 3]);
        if (canBond) assertEqual(await peripheral.isPaired(), true);
        else await assertRejects(peripheral.isPaired(), 'unsupported');
      },
    ],
    [
      true,
      'rejects pair() when the dialog is declined',
      async ({ phone, peripheral, count }) => {
        phone.pairingDialog.isAccepted = false;
        await assertRejects(peripheral.pair(pairOptions), 'pairing-failed');
        assertEqual(await count.read(), 1);
      },
    ],
    [
      target.android && target.manager,
      'cancels a pairing that times out',
      async ({ phone, peripheral, count }) => {
        await assertRejects(peripheral.pair({ timeout: 1000 }), 'timeout');
        await sleep(5000);
        assertEqual([phone.bonds.size, await count.read()], [0, 1]);
      },
    ],
    [
      !(target.android && target.capacitor),
      'rejects a protected read with pairing-required when the dialog is declined',
      ({ phone, encrypted }) => {
        phone.pairingDialog.isAccepted = false;
        return assertRejects(encrypted.read(), 'pairing-required');
      },
    ],
    [
      target.android && target.manager,
      "recovers after a rejected write has blocked the library's queue",
      async ({ phone, encrypted, count }) => {
        phone.pairingDialog.isAccepted = false;
        await assertRejects(encrypted.write(3), 'timeout');
        await sleep(25_000);
        assertEqual(await count.read(), 1);
      },
    ],
    [
      true,
      'reports a stale bond with a hint to remove it',
      async ({ peripheral, device, count }) => {
        await peripheral.pair(pairOptions);
        await peripheral.disconnect();
        device.paired = false;
        await assertRejects(count.read(), 'pairing-required', /forget the device/);
        if (!(target.android && target.manager))
          return assertRejects(peripheral.unpair(), 'unsupported', /(forget|remove) the device/i);
        await peripheral.unpair();
        await peripheral.unpair();
        assertEqual([await peripheral.isPaired(), await count.read()], [false, 1]);
      },
    ],
  ];
}
