import { BleError, type Bytes, type CallOptions, type Characteristic, type Gatt, type NotifyProxy } from 'blueproxy';
import { NO_DEADLINE } from '../call-helpers.ts';
import { BEAN_MESSAGE_ID, type BeanMessage } from './bean-framing.ts';
import { type IncomingMessage, createLockChannel, detectLockLink, isLine } from './lock-channel.ts';
import { OpenAttempt } from './open-attempt.ts';
import { LOCK_SERVICES, type LockLink, battery, beanSerial, uartNotify, uartWrite } from './profile.ts';
import { type Credential, type LockSecretInput, createCredential } from './secret.ts';

/**
 * The default timeout while the lock may still be open. The classic firmware responds only after its 10 s open period,
 * which slightly exceeds the default timeout on an established connection.
 */
const TIMEOUT_WHILE_OPEN_MS = 25_000;

/** The most recent successful attempt for each device, shared by all proxies. */
const lastSuccessfulAttempts = /* @__PURE__ */ new WeakMap<Gatt, OpenAttempt>();

/** The battery state of a lock. */
export interface LockBattery {
  /** Battery level in percent, 0 to 100. */
  percent: number;
  /** Battery voltage in volts, derived from `percent`. Present only for a Bean. */
  volts?: number;
}

/** The lock state that can be read without a secret. */
export interface LockStatus {
  /** The serial service that the lock uses. */
  link: LockLink;
  /** Temperature in °C, as an integer. Absent if the lock has no thermometer. */
  temperature?: number;
  /** Absent if the lock has no battery service. */
  battery?: LockBattery;
}

async function readTemperatureIfPresent(gatt: Gatt, link: LockLink): Promise<number | undefined> {
  if (link !== 'bean') return undefined;
  const match = (reply: IncomingMessage): boolean =>
    !isLine(reply) && reply.id === BEAN_MESSAGE_ID.temperature && reply.payload.length > 0;
  // `tagged` keeps the connection open if the request is abandoned, which a pending `closed` promise depends on. That
  // is safe because a late temperature response is equally valid for the next request.
  const reply = await createLockChannel(gatt, link).request(
    { id: BEAN_MESSAGE_ID.readTemperature, payload: new Uint8Array() },
    { ...NO_DEADLINE, match, tagged: true },
  );
  return Int8Array.from((reply as BeanMessage).payload)[0];
}

async function readBatteryIfPresent(gatt: Gatt, link: LockLink): Promise<LockBattery | undefined> {
  if (!(await gatt.has(battery, NO_DEADLINE))) return undefined;
  const percent = await gatt.characteristic(battery).read(NO_DEADLINE);
  return link === 'bean' ? { percent, volts: LockProxy.beanVolts(percent) } : { percent };
}

function throwUnsupported(feature: string): never {
  throw new BleError('unsupported', `This lock has no ${feature}`);
}

/**
 * A client for a door lock. It uses Bean serial or Nordic UART, whichever the device has.
 *
 * ```ts
 * import type { PeripheralProxy } from 'blueproxy';
 * import { LockProxy } from 'blueproxy/devices';
 *
 * declare const door: PeripheralProxy;
 * declare const key: Uint8Array;
 *
 * const { closed } = await new LockProxy(door, { key }).open();
 * await closed;
 * ```
 */
export class LockProxy {
  /** The characteristics of both kinds of lock, for `WebBluetoothTransport`. */
  static readonly profile: {
    readonly beanSerial: Characteristic<Bytes, 'writeWithoutResponse' | 'notify'>;
    readonly uartWrite: Characteristic<Bytes, 'write' | 'writeWithoutResponse'>;
    readonly uartNotify: Characteristic<Bytes, 'notify'>;
    readonly battery: Characteristic<number, 'read' | 'notify'>;
  } = /* @__PURE__ */ Object.freeze({ beanSerial, uartWrite, uartNotify, battery });
  /**
   * A lock advertises one of these services. Use them as a filter: `central.scan({ services: LockProxy.services })`.
   */
  static readonly services: readonly string[] = LOCK_SERVICES;

  /**
   * Converts a Bean's battery level to a voltage.
   * @param percent - The battery level. It is clamped to the range 0 to 100.
   * @returns The voltage in volts, from 2 to 3.75.
   */
  static beanVolts(percent: number): number {
    return (20_000 + 175 * Math.min(Math.max(percent, 0), 100)) / 10_000;
  }

  /** Notifications of the battery level, in percent. */
  readonly battery: NotifyProxy<number>;

  readonly #gatt: Gatt;
  /** The validation error if the secret is invalid. Only `open()` throws it, so the lock's status can still be read. */
  readonly #credential: Credential | BleError;

  /**
   * Creates the proxy without connecting.
   * @param gatt - A peripheral, or the `gatt` of a task.
   * @param secret - The password or key, which is copied. Only `open()` requires it.
   */
  constructor(gatt: Gatt, secret?: LockSecretInput) {
    this.#gatt = gatt;
    try {
      this.#credential = createCredential(secret);
    } catch (error) {
      this.#credential = error as BleError;
    }
    this.battery = gatt.characteristic(battery);
  }

  /**
   * Authenticates to the lock, and resolves when the lock reports that it is open.
   * @param options - `timeout` and `signal` cover the entire call, including connecting, but do not affect `closed`.
   * @returns `closed`, a promise that resolves when the lock reports that it has closed. It rejects if the connection
   * ends or 60 s elapse first, and may be ignored.
   * @throws LockError if the lock rejects the attempt or violates the protocol.
   * @throws BleError `invalid-argument` if the secret is missing or malformed, `service-not-found` if the device is not
   * a lock, `unsupported` if a required Web Crypto function is missing, or any connection error. If `maybeSent` is
   * false, the lock has not opened and will not open.
   */
  async open(options?: CallOptions): Promise<{ closed: Promise<void> }> {
    const credential = this.#credential;
    const mayBeBlocked = lastSuccessfulAttempts.get(this.#gatt)?.mayBlockLock ?? false;
    const attempt = new OpenAttempt(mayBeBlocked);
    const timeout = options?.timeout ?? (mayBeBlocked ? TIMEOUT_WHILE_OPEN_MS : undefined);
    try {
      if (credential instanceof BleError) throw credential;
      const opened = await this.#gatt.exclusive((gatt, signal) => attempt.run(gatt, signal, credential), {
        ...options,
        timeout,
      });
      lastSuccessfulAttempts.set(this.#gatt, attempt);
      return opened;
    } catch (error) {
      throw attempt.translateError(error);
    }
  }

  /**
   * Reads the temperature.
   * @param options - Timeout and cancellation of the call.
   * @returns The temperature in °C, as an integer.
   * @throws BleError `unsupported` if the lock is not a Bean.
   */
  async readTemperature(options?: CallOptions): Promise<number> {
    return (await this.#runReadTask(readTemperatureIfPresent, options)) ?? throwUnsupported('thermometer');
  }

  /**
   * Reads the battery state.
   * @param options - Timeout and cancellation of the call.
   * @throws BleError `unsupported` if the lock has no battery service.
   */
  async readBattery(options?: CallOptions): Promise<LockBattery> {
    return (await this.#runReadTask(readBatteryIfPresent, options)) ?? throwUnsupported('battery gauge');
  }

  /**
   * Reads the kind of link, and the temperature and battery state if the lock has them.
   * @param options - Timeout and cancellation of the call.
   * @throws BleError `service-not-found` if the device is not a lock.
   */
  readStatus(options?: CallOptions): Promise<LockStatus> {
    return this.#runReadTask(async (gatt, link) => {
      const temperature = await readTemperatureIfPresent(gatt, link);
      const batteryStatus = await readBatteryIfPresent(gatt, link);
      return {
        link,
        ...(temperature !== undefined && { temperature }),
        ...(batteryStatus && { battery: batteryStatus }),
      };
    }, options);
  }

  #runReadTask<T>(read: (gatt: Gatt, link: LockLink) => Promise<T>, options: CallOptions | undefined): Promise<T> {
    return this.#gatt.exclusive(async (gatt) => read(gatt, await detectLockLink(gatt)), options);
  }
}
