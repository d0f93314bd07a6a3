// Models of the original firmware, including its bugs. They define their own GATT tables, so that the tests detect a
// mistake in the package's profiles.
import { GattServer, type Profile, type Property, defineCharacteristic } from 'blueproxy';

const defineRaw = (service: string, uuid: string, ...properties: Property[]): Profile[string] =>
  defineCharacteristic({ service, uuid, properties });

export class OriginalSensorBoard extends GattServer {
  led = false;
  #sample = Uint8Array.of(0);

  constructor() {
    const uuidSuffix = '-f3cc-11ed-a05b-0242ac120003';
    super(
      {
        led: defineRaw(`cd48409a${uuidSuffix}`, `cd48409b${uuidSuffix}`, 'write'),
        temperature: defineRaw(`d888a9c2${uuidSuffix}`, `d888a9c3${uuidSuffix}`, 'read', 'notify'),
      },
      {
        led: { write: (bytes: Uint8Array) => (this.led = bytes[0] !== 0) },
        temperature: {
          // A read also triggers a notification.
          read: async () => {
            await this.update('temperature', this.#sample);
            return this.#sample;
          },
        },
      },
    );
  }

  setTemperature(celsius: number): Promise<void> {
    this.#sample = Uint8Array.of(Math.trunc(celsius));
    return this.update('temperature', this.#sample);
  }
}

export class OriginalRgbLight extends GattServer {
  readonly color = { red: 0, green: 0, blue: 0 };

  constructor() {
    const uuidSuffix = '-fb4b-4746-b2b0-93f0e61122c6';
    const defineChannel = (index: number): Profile[string] =>
      defineRaw(`b4250400${uuidSuffix}`, `b425040${index}${uuidSuffix}`, 'writeWithoutResponse');
    const createWriteHandler =
      (name: 'red' | 'green' | 'blue') =>
      (bytes: Uint8Array): void => {
        if (bytes.length === 1) this.color[name] = bytes[0]!;
      };
    super(
      {
        red: defineChannel(1),
        green: defineChannel(2),
        blue: defineChannel(3),
        battery: defineRaw('180f', '2a19', 'notify'),
      },
      {
        red: { write: createWriteHandler('red') },
        green: { write: createWriteHandler('green') },
        blue: { write: createWriteHandler('blue') },
      },
    );
  }

  notifyBattery(percent: number): Promise<void> {
    return this.update('battery', Uint8Array.of(percent));
  }
}
