// Runs in the CLI's process, and creates the devices on noble's virtual controller. The environment variable FIXTURE_CONFIG
// selects the devices and any adapter fault. The devices append their events to the file named by FIXTURE_LOG.
import { appendFileSync } from 'node:fs';
import { type AdvertiseOptions, AttError, GattServer } from 'blueproxy';
import { LockProxy, LockServer } from 'blueproxy/devices';
import { SmpServer } from 'blueproxy/dfu';
import type {
  VirtualController,
  Device,
  HciHarness,
  ChildFixture,
} from '../../../transport-noble/test/harness/index.ts';
import {
  FLOOD_VALUE_COUNT,
  MALICIOUS_NAME,
  IDS,
  KEY_HEX,
  PASSWORD,
  createEdgeCaseServer,
  defineVendorCharacteristic,
} from './devices.ts';

export type DeviceName = keyof typeof IDS;
export type AdapterFault = 'no-adapter' | 'no-permission' | 'off';

export interface FixtureConfig {
  devices: DeviceName[];
  fault?: AdapterFault;
}

const READ_REQUEST = 0x0a;
const HCI_DISCONNECT = 0x0406;

const appendLog = (line: string): void => appendFileSync(process.env.FIXTURE_LOG!, `${line}\n`);
const createMinimalServer = (): GattServer<any> =>
  new GattServer({ value: defineVendorCharacteristic(0xfff1, 'read') });

function createDeviceFactories(
  harness: HciHarness,
  adapter: VirtualController,
): Record<DeviceName, () => Promise<unknown>> {
  const addDevice = (name: DeviceName, server: GattServer<any>, advertisement: AdvertiseOptions): Promise<Device> =>
    harness.addDevice(server, advertisement, {
      address: IDS[name].replace(/..(?!$)/g, '$&:'),
      rssi: -40 - 5 * Object.keys(IDS).indexOf(name),
    });
  const createOpenLogger = (name: DeviceName) => (isOpen: boolean) => isOpen && appendLog(`${name} opened`);

  return {
    edgeCases: () =>
      addDevice('edgeCases', createEdgeCaseServer(), { name: MALICIOUS_NAME, services: [0x181a, 0x180f] }),
    wideName: () =>
      addDevice('wideName', createMinimalServer(), {
        name: '温度計🏠 居間の棚',
        services: [0x180d, 0x180f, 0x180a, 0x1816, 0xfff0],
      }),
    beacon: () =>
      addDevice('beacon', createMinimalServer(), { manufacturerData: new Map([[0x4c, Uint8Array.of(2, 0x15)]]) }),
    duplicateName: () => addDevice('duplicateName', createMinimalServer(), { name: 'Same' }),
    secondDuplicateName: () => addDevice('secondDuplicateName', createMinimalServer(), { name: 'Same' }),
    keyLock() {
      const server = new LockServer({
        key: Buffer.from(KEY_HEX, 'hex'),
        link: 'uart',
        onChange: createOpenLogger('keyLock'),
      });
      return addDevice('keyLock', server, { name: 'Door' });
    },
    passwordLock() {
      const server = new LockServer({ password: PASSWORD, openFor: 300, onChange: createOpenLogger('passwordLock') });
      return addDevice('passwordLock', server, { name: 'Gate' });
    },
    async impostor() {
      const device = await addDevice('impostor', new LockServer({ password: 'other', link: 'uart' }), { name: 'Door' });
      device.onAtt = () => appendLog('impostor reached');
    },

    lockedOutLock() {
      const profile = { uartWrite: LockProxy.profile.uartWrite!, uartNotify: LockProxy.profile.uartNotify! };
      const reply = () => server.update('uartNotify', Buffer.from('Wait 30\r\n'));
      const server: GattServer<any> = new GattServer(profile, { uartWrite: { write: reply } });
      return addDevice('lockedOutLock', server, { name: 'Busy' });
    },

    /** Goes out of range at its first read request. */
    async outOfRange() {
      const device = await addDevice('outOfRange', createMinimalServer(), { name: 'Remote' });
      device.onAtt = (pdu) => {
        if (pdu[0] !== READ_REQUEST) return undefined;
        device.setInRange(false);
        return 'ignore';
      };
    },

    /** Notifies the next two values of a counter on each connection, and then loses the link. */
    async flaky() {
      let counter = 0;
      const server: GattServer<any> = new GattServer(
        { count: defineVendorCharacteristic(0xfff1, 'notify') },
        {
          count: {
            async subscribed(isEnabled: boolean) {
              if (!isEnabled) return;
              for (const _ of [1, 2]) {
                counter++;
                await server.update('count', Uint8Array.of(counter));
              }
              setTimeout(() => device.dropLink(), 500).unref();
            },
          },
        },
      );
      const device = await addDevice('flaky', server, { name: 'Flaky' });
    },

    /** fff1 accepts any write, fff2 rejects its third packet, fff3 never responds, and fff4 never notifies. */
    sink() {
      let packetCount = 0;
      const profile = {
        open: defineVendorCharacteristic(0xfff1, 'write', 'writeWithoutResponse'),
        full: defineVendorCharacteristic(0xfff2, 'write'),
        stuck: defineVendorCharacteristic(0xfff3, 'write'),
        quiet: defineVendorCharacteristic(0xfff4, 'notify'),
      };
      const server = new GattServer(profile, {
        open: { write: (bytes) => appendLog(Buffer.from(bytes).toString('hex')) },
        full: {
          async write() {
            packetCount++;
            if (packetCount > 2) throw new AttError(0x11);
          },
        },
        stuck: { write: () => new Promise(() => appendLog('stuck')) },
        quiet: {
          subscribed(isEnabled) {
            if (isEnabled) appendLog('subscribed');
            adapter.onCommand = (opcode) => {
              if (opcode === HCI_DISCONNECT) appendLog('disconnected');
            };
          },
        },
      });
      return addDevice('sink', server, { name: 'Sink' });
    },

    /** Notifies long, numbered values indefinitely, and logs when it has sent FLOOD_VALUE_COUNT of them. */
    flood() {
      async function sendValues(): Promise<void> {
        for (let sequenceNumber = 0; ; sequenceNumber++) {
          const value = Buffer.alloc(180);
          value.writeUInt32BE(sequenceNumber);
          await server.update('value', value);
          if (sequenceNumber === FLOOD_VALUE_COUNT) appendLog('flooded');
          if (sequenceNumber % 20 === 0) await new Promise((resolve) => setTimeout(resolve, 1));
        }
      }
      const server: GattServer<any> = new GattServer(
        { value: defineVendorCharacteristic(0xfff1, 'notify') },
        {
          value: {
            subscribed(isEnabled) {
              if (isEnabled) sendValues().catch(() => {});
            },
          },
        },
      );
      return addDevice('flood', server, { name: 'Flood' });
    },

    /** fff3 echoes each byte that is written to fff1, except that 0xff causes link loss. fff2 never notifies. */
    async echo() {
      const profile = {
        rx: defineVendorCharacteristic(0xfff1, 'write'),
        unused: defineVendorCharacteristic(0xfff2, 'notify'),
        tx: defineVendorCharacteristic(0xfff3, 'notify'),
      };
      async function write(bytes: Uint8Array): Promise<void> {
        for (const byte of bytes) {
          if (byte === 0xff) setTimeout(() => device.dropLink(), 200);
          else await server.update('tx', Uint8Array.of(byte));
        }
      }
      const server: GattServer<any> = new GattServer(profile, { rx: { write } });
      const device = await addDevice('echo', server, { name: 'Echo' });
    },

    /** Replies with a line that is not UTF-8 and with a prompt, and then loses the link. */
    async shell() {
      async function write(): Promise<void> {
        for (const hex of ['fe', '010d0a3e', '20']) await server.update('line', Buffer.from(hex, 'hex'));
        setTimeout(() => device.dropLink(), 200).unref();
      }
      const server: GattServer<any> = new GattServer(
        { line: defineVendorCharacteristic(0xfff1, 'write', 'notify') },
        { line: { write } },
      );
      const device = await addDevice('shell', server, { name: 'Shell' });
    },

    async zephyr() {
      function onRestart(): void {
        appendLog(`runs ${server.running.version}`);
        device.dropLink();
      }
      const server = new SmpServer({ onRestart });
      const device = await addDevice('zephyr', server, { name: 'Zephyr' });
    },

    /** The BTHome specification's example of an encrypted packet: 25.06 °C and 50.55 %. */
    sensors() {
      const serviceData = new Map([[0xfcd2, Buffer.from('41a47266c95f730011223378237214', 'hex')]]);
      return harness.addDevice(createMinimalServer(), { serviceData }, { address: '54:48:e6:8f:80:a5' });
    },

    /** Never responds to its first read request. */
    async unresponsive() {
      const profile = {
        first: defineVendorCharacteristic(0xfff1, 'read'),
        second: defineVendorCharacteristic(0xfff2, 'read'),
      };
      const server = new GattServer(profile, { second: { value: Uint8Array.of(0x2a) } });
      const device = await addDevice('unresponsive', server, { name: 'Unresponsive' });
      let readCount = 0;
      device.onAtt = (pdu) => {
        if (pdu[0] !== READ_REQUEST) return undefined;
        readCount++;
        return readCount === 1 ? 'ignore' : undefined;
      };
    },
  };
}

const setUpFixture: ChildFixture = async (harness, adapter) => {
  const { devices, fault } = JSON.parse(process.env.FIXTURE_CONFIG!) as FixtureConfig;
  if (fault === 'off') adapter.setPowered(false);
  else adapter.options.fault = fault;
  const factories = createDeviceFactories(harness, adapter);
  await Promise.all(devices.map((name) => factories[name]()));
};

export default setUpFixture;
