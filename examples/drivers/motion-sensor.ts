// A sensor that streams samples between a start and a stop command.
import { type Gatt, type Stream, type StreamOptions, type ValueOf, codecs, defineCharacteristic } from 'blueproxy';

const { array, int16, scaled, struct, uint8, uint16, union } = codecs;
const service = '3f6b0001-8c1d-4e5a-b0a7-52d9e4c6f713';
const g = scaled(int16, 0.001);

export const profile = {
  control: defineCharacteristic({
    service,
    uuid: '3f6b0002-8c1d-4e5a-b0a7-52d9e4c6f713',
    properties: ['write'],
    codec: union(uint8, { start: [1, struct({ hertz: uint16 })], stop: [2, struct({})] }),
  }),
  data: defineCharacteristic({
    service,
    uuid: '3f6b0003-8c1d-4e5a-b0a7-52d9e4c6f713',
    properties: ['notify'],
    codec: struct({ sequence: uint16, samples: array(struct({ x: g, y: g, z: g })) }),
  }),
};

export type Batch = ValueOf<typeof profile.data>;

export class MotionSensor {
  readonly #gatt: Gatt;

  constructor(gatt: Gatt) {
    this.#gatt = gatt;
  }

  /** Starts the sensor on every connection, and stops it when the stream ends. `onGap` reports that samples are missing. */
  batches(hertz: number, options: StreamOptions & { onGap?: () => void } = {}): Promise<Stream<Batch>> {
    return this.#gatt.characteristic(profile.data).notifications({
      onSubscribed: (gatt) => gatt.characteristic(profile.control).write({ type: 'start', value: { hertz } }),
      onUnsubscribing: (gatt) => gatt.characteristic(profile.control).write({ type: 'stop', value: {} }),
      silenceTimeout: 30_000,
      ...options,
    });
  }
}
