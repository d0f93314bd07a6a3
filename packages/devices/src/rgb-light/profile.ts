import { type Characteristic, type Codec, type Property, codecs, defineCharacteristic } from 'blueproxy';
import { withExactSize } from '../codec-helpers.ts';
import { standard } from '../standard/standard.ts';

/** A colour of the RGB light. */
export interface RgbColor {
  /** Red level, an integer from 0 to 255. */
  red: number;
  /** Green level, an integer from 0 to 255. */
  green: number;
  /** Blue level, an integer from 0 to 255. */
  blue: number;
}

/** The RGB light's characteristics. */
export type RgbLedProfile = {
  /** Red level, 0 to 255. */
  readonly red: Characteristic<number, 'writeWithoutResponse'>;
  /** Green level, 0 to 255. */
  readonly green: Characteristic<number, 'writeWithoutResponse'>;
  /** Blue level, 0 to 255. */
  readonly blue: Characteristic<number, 'writeWithoutResponse'>;
  /** All three levels in one value. The original firmware does not have this characteristic. */
  readonly color: Characteristic<RgbColor, 'read' | 'writeWithoutResponse'>;
  /** Battery level in percent. The original firmware supports only notifications of it. */
  readonly battery: Characteristic<number, 'read' | 'notify'>;
};

export const CHANNELS = ['red', 'green', 'blue'] as const;
export const BLACK: Readonly<RgbColor> = /* @__PURE__ */ Object.freeze({ red: 0, green: 0, blue: 0 });

const formatUuid = (index: number): string => `b425040${index}-fb4b-4746-b2b0-93f0e61122c6`;

function defineLightCharacteristic<V, P extends Property>(
  index: number,
  properties: P[],
  codec: Codec<V>,
): Characteristic<V, P> {
  return defineCharacteristic({
    service: formatUuid(0),
    uuid: formatUuid(index),
    properties,
    codec: withExactSize(codec),
  });
}

function defineProfile(): RgbLedProfile {
  const { struct, uint8 } = codecs;
  return Object.freeze({
    red: defineLightCharacteristic(1, ['writeWithoutResponse'], uint8),
    green: defineLightCharacteristic(2, ['writeWithoutResponse'], uint8),
    blue: defineLightCharacteristic(3, ['writeWithoutResponse'], uint8),
    color: defineLightCharacteristic(
      4,
      ['read', 'writeWithoutResponse'],
      struct({ red: uint8, green: uint8, blue: uint8 }),
    ),
    battery: standard.batteryLevel,
  });
}

export const profile: RgbLedProfile = /* @__PURE__ */ defineProfile();
export const ADVERTISED_SERVICES: readonly string[] = /* @__PURE__ */ (() => Object.freeze([profile.red.service]))();
