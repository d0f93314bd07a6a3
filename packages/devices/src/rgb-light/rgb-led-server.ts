import { GattServer } from 'blueproxy';
import { checkRange } from '../arguments.ts';
import { BLACK, CHANNELS, type RgbColor, profile } from './profile.ts';

/** Options of `RgbLedServer`. */
export interface RgbLedServerOptions {
  /** Called whenever the colour changes, for example to drive a lamp or update a UI. */
  onChange?: (color: Readonly<RgbColor>) => void;
}

/**
 * A GATT server that implements the RGB light, for tests, demos or a computer acting as a peripheral.
 *
 * ```ts
 * import { RgbLedServer } from 'blueproxy/devices';
 * import { MockTransport } from 'blueproxy/mocks';
 *
 * const light = new RgbLedServer({ onChange: ({ red, green, blue }) => console.log(red, green, blue) });
 * new MockTransport().add(light);
 * light.battery = 15;
 * ```
 */
export class RgbLedServer extends GattServer {
  readonly #onChange: RgbLedServerOptions['onChange'];
  #color = BLACK;
  #battery = 100;

  /**
   * Creates a light whose levels are all 0.
   * @param options - The change callback.
   */
  constructor(options: RgbLedServerOptions = {}) {
    super(profile, {
      red: { write: (red: number) => this.#applyLevels({ red }) },
      green: { write: (green: number) => this.#applyLevels({ green }) },
      blue: { write: (blue: number) => this.#applyLevels({ blue }) },
      color: { read: () => this.#color, write: (color: RgbColor) => this.#applyLevels(color) },
      battery: { read: () => this.#battery },
    });
    this.#onChange = options.onChange;
  }

  /** The current colour. The same object is returned until the colour changes. */
  get color(): Readonly<RgbColor> {
    return this.#color;
  }

  /**
   * Battery level in percent, from 0 to 100, truncated to an integer. Setting it notifies subscribers. Default: 100.
   * @throws BleError `invalid-argument` if set to a value outside that range.
   */
  get battery(): number {
    return this.#battery;
  }

  set battery(percent: number) {
    this.#battery = Math.trunc(checkRange('battery', percent, 0, 100));
    // Like the firmware, ignore delivery failures.
    this.update('battery', this.#battery).catch(() => {});
  }

  #applyLevels(levels: Partial<RgbColor>): void {
    const color = Object.freeze({ ...this.#color, ...levels });
    if (CHANNELS.every((name) => color[name] === this.#color[name])) return;
    this.#color = color;
    this.#onChange?.(color);
  }
}
