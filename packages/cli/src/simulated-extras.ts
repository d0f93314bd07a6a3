import { type Bytes, GattServer, codecs, concatBytes, defineCharacteristic, framings, fromHex } from 'blueproxy';
import { SmpServer, mcubootImage } from 'blueproxy/dfu';
import type { MockTransport } from 'blueproxy/mocks';

/** With --simulate, `update` uses a generated image for this file name. */
export const SIMULATED_FIRMWARE_FILE = 'demo';

const BTHOME_SERVICE = 0xfcd2;
const RUUVI_COMPANY_ID = 0x0499;

export function createSimulatedFirmware(): Bytes {
  return mcubootImage.format({ version: '1.1.0', body: new Uint8Array(100_000) });
}

const getUartUuid = (index: number): string => `6e40000${index}-b5a3-f393-e0a9-e50e24dcca9e`;

/** Adds a Zephyr device that accepts firmware updates, and has a shell that replies to each line with two lines. */
export function addTag(transport: MockTransport): void {
  const service = getUartUuid(1);
  const shell = new GattServer({
    rx: defineCharacteristic({ service, uuid: getUartUuid(2), properties: ['write', 'writeWithoutResponse'] }),
    tx: defineCharacteristic({ service, uuid: getUartUuid(3), properties: ['notify'] }),
  });
  shell.channel({ write: 'rx', notify: 'tx', framing: framings.lines }, async (line, reply) => {
    await reply(line === 'version' ? `Tag ${smpServer.running.version}` : `You said: ${line}`);
    await reply('OK');
  });
  const smpServer: SmpServer = new SmpServer({
    image: mcubootImage.format({ version: '1.0.0', body: new Uint8Array() }),
    writeTime: 30,
    onRestart: () => tag.reboot({ downFor: 500 }),
  });
  const tag = transport.add([shell, smpServer], { id: 'c00000000005', name: 'Tag', rssi: -55, mtu: 247 });
}

/** Adds a BTHome thermometer and a RuuviTag. Returns a function that updates their advertised temperatures. */
export function addSensors(transport: MockTransport): (celsius: number) => void {
  const attic = transport.add(new GattServer({}), { id: 'c00000000006', rssi: -70 });
  const cellar = transport.add(new GattServer({}), { id: 'c00000000007', rssi: -82 });
  return (celsius) => {
    const atticTemperature = codecs.int16.encode(Math.round(celsius * 100));
    const bthomeData = concatBytes(fromHex('40015d02'), atticTemperature, fromHex('03a00f'));
    attic.advertise({ name: 'Attic', serviceData: new Map([[BTHOME_SERVICE, bthomeData]]) });

    const cellarTemperature = codecs.int16BE.encode(Math.round((celsius - 10) * 200));
    const constantFields = fromHex('6d60c8550000000003e8ac36000001c00000000007');
    const ruuviData = concatBytes(Uint8Array.of(5), cellarTemperature, constantFields);
    cellar.advertise({ name: 'Cellar', manufacturerData: new Map([[RUUVI_COMPANY_ID, ruuviData]]) });
  };
}
