// bluetoothd repeats a rejected write after pairing. These tests use the system's default agent, so they run serially.
import { GattServer, defineCharacteristic } from 'blueproxy';
import { sleep, waitUntil } from './fixtures.ts';

const latch = defineCharacteristic({ service: 'ffc0', uuid: 'ffc1', properties: ['write'] });
const WRITE_TIMEOUT_MS = 4000;
/** Shorter than the 2 s for which `Device1.Disconnect` leaves a link open. */
const USER_DELAY_MS = 700;

/** Each way to end a write: its options, the action that ends it, and the code of its error. */
const CANCELLATIONS = {
  'timed out': { options: { timeout: WRITE_TIMEOUT_MS }, cancel() {}, code: 'timeout' },
  'was aborted': { cancel: ({ controller }) => controller.abort(), code: 'aborted' },
  'was rejected by close': { cancel: ({ central }) => void central.close(), code: 'closed' },
};

/** Each party that can pair. `setUp` makes it call `onPrompt` when the user has to enter the passkey on the device. */
const AGENTS = {
  'a prompt': (_fixture, peripheral, onPrompt) =>
    peripheral.configure({ pairing: { display: (passkey) => onPrompt(passkey) } }),
  "a desktop's agent": async (fixture, _peripheral, onPrompt) => {
    const daemon = await fixture.connectToDaemon(async ({ member, body }) => {
      if (member === 'DisplayPasskey') onPrompt(String(body[1]).padStart(6, '0'));
    });
    const registration = { signature: 'os', body: ['/desktop', 'DisplayOnly'] };
    await daemon.call('/org/bluez', 'AgentManager1.RegisterAgent', registration);
    await daemon.call('/org/bluez', 'AgentManager1.RequestDefaultAgent', { signature: 'o', body: ['/desktop'] });
  },
};

const readStoredInfo = ({ linux }, { adapter }) =>
  linux.guest.runCommand(`cat /var/lib/bluetooth/*/${adapter.options.address.toUpperCase()}/info || true`);

export function defineLateWriteTests(test) {
  test('keeps the bond and stores no block after it has cancelled a write to a bonded device', async (fixture) => {
    const server = new GattServer({ latch }, { latch: { write: () => new Promise(() => {}) } });
    const device = await fixture.addBondingDevice('just-works', server);
    const peripheral = fixture.createCentral().peripheral(device.id);
    await peripheral.pair();
    const writing = peripheral.characteristic(latch).write(Uint8Array.of(1), { timeout: 1000 });
    await expect(writing).rejects.toMatchObject({ code: 'timeout' });
    await waitUntil(() => !device.isConnected);
    await sleep(1000);
    expect(await readStoredInfo(fixture, device)).toMatch(/Blocked=false[^]*LongTermKey/);
    await peripheral.connect();
  });

  for (const [agentName, setUpAgent] of Object.entries(AGENTS)) {
    for (const [outcome, { options, cancel, code }] of Object.entries(CANCELLATIONS)) {
      test(`never applies a write that ${outcome} while ${agentName} was pairing`, async (fixture) => {
        const applied = [];
        const handler = { security: 'authenticated', write: ([byte]) => applied.push(byte) };
        const device = await fixture.addBondingDevice('keypad', new GattServer({ latch }, { latch: handler }));
        const central = fixture.createCentral();
        const peripheral = central.peripheral(device.id);
        const passkeys = [];
        await setUpAgent(fixture, peripheral, (passkey) => void passkeys.push(passkey));
        await peripheral.connect();

        const controller = new AbortController();
        const failure = peripheral
          .characteristic(latch)
          .write(Uint8Array.of(1), { ...options, signal: controller.signal })
          .catch((error) => error);
        await waitUntil(() => passkeys.length > 0);
        cancel({ controller, central });
        expect(await failure).toMatchObject({ code });
        await sleep(USER_DELAY_MS);
        if (device.isConnected) await device.enterPasskey(passkeys[0]);
        await waitUntil(() => !device.isConnected || applied.length > 0);
        expect(applied).toEqual([]);

        await sleep(1000);
        expect(await readStoredInfo(fixture, device)).not.toContain('Blocked=true');
        await fixture.createCentral().peripheral(device.id).connect();
      });
    }
  }
}
