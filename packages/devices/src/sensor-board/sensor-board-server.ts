import { GattServer } from 'blueproxy';
import { createInvalidArgumentError } from '../arguments.ts';
import { led, temperature } from './profile.ts';

/** Options of `SensorBoardServer`. */
export interface SensorBoardServerOptions {
  /** Called whenever the LED is switched on or off, for example to drive a pin or update a UI. */
  onChange?: (led: boolean) => void;
}

const toSample = (celsius: number): number => Math.trunc(Math.min(Math.max(celsius, -128), 127));

/**
 * A GATT server that implements the LED and temperature board, for tests, demos or a computer acting as a peripheral.
 *
 * ```ts
 * import { SensorBoardServer } from 'blueproxy/devices';
 * import { MockTransport } from 'blueproxy/mocks';
 *
 * const board = new SensorBoardServer({ onChange: (led) => console.log({ led }) });
 * new MockTransport().add(board);
 * board.temperature = -5;
 * ```
 */
export class SensorBoardServer extends GattServer {
  readonly #onChange: SensorBoardServerOptions['onChange'];
  #isLedOn = false;
  #temperature = 21;

  /**
   * Creates a board whose LED is off.
   * @param options - The change callback.
   */
  constructor(options: SensorBoardServerOptions = {}) {
    super(
      { led, temperature },
      {
        led: { read: () => this.#isLedOn, write: (isOn: boolean) => this.#setLed(isOn) },
        temperature: { read: () => toSample(this.#temperature) },
      },
    );
    this.#onChange = options.onChange;
  }

  /** True while the LED is on. */
  get led(): boolean {
    return this.#isLedOn;
  }

  /**
   * Temperature in °C. Setting it notifies subscribers. As on the board, clients receive it truncated to an integer and
   * clamped to the range -128 to 127. Default: 21.
   * @throws BleError `invalid-argument` if set to a value that is not a finite number.
   */
  get temperature(): number {
    return this.#temperature;
  }

  set temperature(celsius: number) {
    if (!Number.isFinite(celsius))
      throw createInvalidArgumentError(`temperature must be a finite number, received ${String(celsius)}`);
    this.#temperature = celsius;
    // Like the firmware, ignore delivery failures.
    this.update('temperature', toSample(celsius)).catch(() => {});
  }

  #setLed(isOn: boolean): void {
    if (isOn === this.#isLedOn) return;
    this.#isLedOn = isOn;
    this.#onChange?.(isOn);
  }
}
