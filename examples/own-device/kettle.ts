// A proxy class for your own device: define its characteristics once, then add a method for each operation.
import { type CallOptions, type Gatt, codecs, defineCharacteristic, waitForValue } from 'blueproxy';

const service = '7d0a0001-5c3e-4f0b-9a57-3c1f6f0e8b21';

export class KettleProxy {
  static readonly profile = {
    celsius: defineCharacteristic({
      service,
      uuid: '7d0a0002-5c3e-4f0b-9a57-3c1f6f0e8b21',
      properties: ['read', 'notify'],
      codec: codecs.scaled(codecs.int16, 0.01),
    }),
    heating: defineCharacteristic({
      service,
      uuid: '7d0a0003-5c3e-4f0b-9a57-3c1f6f0e8b21',
      properties: ['write'],
      codec: codecs.boolean,
    }),
  };
  readonly #gatt: Gatt;

  // A Gatt, not a peripheral, so that the proxy also works inside a task.
  constructor(gatt: Gatt) {
    this.#gatt = gatt;
  }

  /** Heats the water to `target` °C. The heater is turned off afterwards, also after a timeout, an abort or link loss. */
  async heatTo(target: number, options: CallOptions = {}): Promise<void> {
    const { celsius, heating } = this.#gatt.profile(KettleProxy.profile);
    if ((await celsius.read(options)) >= target) return;
    try {
      await waitForValue(celsius, (value) => value >= target, {
        timeout: 5 * 60_000,
        ...options,
        onSubscribed: (gatt) => gatt.characteristic(KettleProxy.profile.heating).write(true),
      });
    } finally {
      await heating.write(false);
    }
  }
}
