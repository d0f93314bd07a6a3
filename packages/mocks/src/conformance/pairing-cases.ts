import { ignore } from 'blueproxy/transport';
import type { Bytes, Characteristic, PeripheralProxy } from 'blueproxy';
import { assertEqual } from './assertions.ts';
import { CentralTestContext } from './central-context.ts';
import { profile } from './profile.ts';
import type { Requirement } from './test-context.ts';
import type { ConformanceHarness, PairingHarness } from './types.ts';

/** The state of one pairing case. */
export class PairingTestContext extends CentralTestContext {
  readonly harness: PairingHarness;

  constructor(harness: ConformanceHarness) {
    super(harness);
    this.harness = harness.pairing!;
  }

  override async open(): Promise<void> {
    if (!this.harness) throw new Error('harness.pairing is required when capabilities.pairing is true');
    await super.open();
  }

  /** Sets the device's I/O capability, finds the device, and asserts that it is not bonded. */
  async setUpDevice(ioCapability: Parameters<PairingHarness['setIoCapability']>[0]): Promise<PeripheralProxy> {
    await this.harness.setIoCapability(ioCapability);
    const peripheral = await this.findDevice();
    await this.assertIsPaired(peripheral, false);
    return peripheral;
  }

  async getDisplayedPasskey(): Promise<string> {
    return this.harness.getDisplayedPasskey();
  }

  readValue(peripheral: PeripheralProxy, definition: Characteristic<Bytes>): Promise<Bytes> {
    return peripheral.characteristic(definition).read(this.options);
  }

  async assertIsPaired(peripheral: PeripheralProxy, expected: boolean): Promise<void> {
    assertEqual('isPaired', await peripheral.isPaired(this.options), expected);
  }

  async assertAuthenticated(peripheral: PeripheralProxy): Promise<void> {
    assertEqual('the value that requires authentication', await this.readValue(peripheral, profile.authenticated), [5]);
    await this.assertIsPaired(peripheral, true);
  }

  async assertEncrypted(peripheral: PeripheralProxy): Promise<void> {
    assertEqual('the value that requires encryption', await this.readValue(peripheral, profile.encrypted), [4]);
    await this.assertIsPaired(peripheral, true);
  }
}

/** The requirements for each pairing method, for pairing failures, and for the lifecycle of a bond. */
export const getPairingRequirements = (): Requirement<PairingTestContext>[] => [
  [
    'pairs by Just Works, keeps the bond when pair() is repeated, and unpairs',
    async (context) => {
      const peripheral = await context.setUpDevice('just-works');
      await peripheral.pair(context.options);
      await context.assertEncrypted(peripheral);
      await peripheral.pair(context.options);
      await peripheral.disconnect(context.options);
      await context.assertEncrypted(peripheral);
      await peripheral.unpair(context.options);
      await context.assertIsPaired(peripheral, false);
      await peripheral.unpair(context.options);
    },
  ],
  [
    'pairs with the passkey that the device displays, and keeps the bond across a platform restart',
    async (context) => {
      const peripheral = await context.setUpDevice('display');
      await peripheral.pair({ ...context.options, passkey: () => context.getDisplayedPasskey() });
      await context.assertAuthenticated(peripheral);
      await peripheral.disconnect(context.options);
      await context.harness.restartPlatform?.();
      await context.waitUntil('the bond to be restored', () => peripheral.isPaired(context.options).catch(ignore));
      await context.central.waitUntilReady(context.options);
      await context.assertAuthenticated(peripheral);
    },
  ],
  [
    'pairs with a passkey that is entered on the device',
    async (context) => {
      const peripheral = await context.setUpDevice('keypad');
      const displayedPasskeys: string[] = [];
      let passkeyEntry: Promise<unknown> | undefined;
      const display = (passkey: string): void => {
        displayedPasskeys.push(passkey);
        passkeyEntry ??= Promise.resolve().then(() => context.harness.enterPasskey(passkey));
        passkeyEntry.catch(ignore);
      };
      await peripheral.pair({ ...context.options, display });
      await passkeyEntry;
      assertEqual('whether six digits were displayed', /^\d{6}$/.test(displayedPasskeys[0] ?? ''), true);
      await context.assertAuthenticated(peripheral);
    },
  ],
  [
    'pairs by numeric comparison',
    async (context) => {
      const peripheral = await context.setUpDevice('compare');
      const comparisonResults: boolean[] = [];
      const confirm = async (passkey: string): Promise<boolean> => {
        comparisonResults.push(passkey === (await context.getDisplayedPasskey()));
        return true;
      };
      await peripheral.pair({ ...context.options, confirm });
      assertEqual("whether each confirm prompt matched the device's digits", comparisonResults, [true]);
      await context.assertAuthenticated(peripheral);
    },
  ],
  [
    'creates no bond when the numeric comparison is denied',
    async (context) => {
      const peripheral = await context.setUpDevice('compare');
      const pairing = peripheral.pair({ ...context.options, confirm: () => false });
      await context.assertRejects('Pairing', pairing, 'pairing-failed');
      await context.assertIsPaired(peripheral, false);
    },
  ],
  [
    'creates no bond with a wrong passkey',
    async (context) => {
      const peripheral = await context.setUpDevice('display');
      const getWrongPasskey = async (): Promise<string> =>
        (await context.getDisplayedPasskey()) === '000000' ? '000001' : '000000';
      const pairing = peripheral.pair({ ...context.options, passkey: getWrongPasskey });
      await context.assertRejects('Pairing', pairing, 'pairing-failed');
      await context.assertIsPaired(peripheral, false);
    },
  ],
  [
    "cancels a pairing while its prompt is pending, and aborts the prompt's signal",
    async (context) => {
      const peripheral = await context.setUpDevice('display');
      const controller = new AbortController();
      let promptSignal: AbortSignal | undefined;
      const pairing = peripheral.pair({
        ...context.options,
        signal: controller.signal,
        passkey({ signal }) {
          promptSignal = signal;
          controller.abort();
          return new Promise(ignore);
        },
      });
      await context.assertRejects('Pairing', pairing, 'aborted');
      await context.waitUntil("the prompt's signal to abort", () => promptSignal?.aborted);
      await context.assertIsPaired(peripheral, false);
      // The link may be lost a few seconds after a failed pairing, which would fail the next read.
      await peripheral.disconnect(context.options);
      assertEqual('an unprotected value afterwards', await context.readValue(peripheral, profile.stored), [42]);
    },
  ],
  [
    'pairs on demand when a read needs it',
    async (context) => {
      const peripheral = await context.setUpDevice('display');
      peripheral.configure({ pairing: { passkey: () => context.getDisplayedPasskey() } });
      await context.assertAuthenticated(peripheral);
    },
  ],
  [
    'reports a stale bond with a hint to unpair, and then pairs again',
    async (context) => {
      const peripheral = await context.setUpDevice('just-works');
      await peripheral.pair(context.options);
      await peripheral.disconnect(context.options);
      await context.harness.removeBond();
      const read = context.readValue(peripheral, profile.encrypted);
      const { message } = await context.assertRejects('The read', read, 'pairing-required');
      assertEqual(`whether "${message}" mentions unpair`, message.includes('unpair'), true);
      await context.assertIsPaired(peripheral, true);
      await peripheral.unpair(context.options);
      await peripheral.pair(context.options);
      await context.assertEncrypted(peripheral);
    },
  ],
];
