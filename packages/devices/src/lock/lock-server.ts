import { type Bytes, GattServer, type Profile, type Session, codecs } from 'blueproxy';
import { MAX_TIMER_DELAY_MS, checkRange, createInvalidArgumentError } from '../arguments.ts';
import { startBackgroundTimer } from './background-timer.ts';
import { BEAN_MESSAGE_ID, type BeanMessage, createBeanFraming, splitIntoChunks } from './bean-framing.ts';
import { LockSession, type SharedLockState } from './lock-session.ts';
import { type LockLink, battery, beanSerial, uartNotify, uartWrite } from './profile.ts';
import { type LockSecretInput, createServerCredential } from './secret.ts';
import { Throttle } from './throttle.ts';

/** A Bean discards its sketch's output for this long after a connection starts, unless it receives `endGate`. */
const SERIAL_GATE_MS = 10_000;
const PACKET_BYTES = 20;

/** The secret and the options of a `LockServer`. */
export type LockServerOptions = LockSecretInput & {
  /** The serial service to provide. Only `'bean'` has a temperature and a battery. Default: `'bean'`. */
  link?: LockLink;
  /** How long the lock stays open, in milliseconds. Default: 10,000. */
  openFor?: number;
  /** Called when the lock opens or closes, for example to drive a relay or update a UI. */
  onChange?: (isOpen: boolean) => void;
};

interface Client {
  sendLine(line: string): void;
  receive(packet: Bytes): Promise<void>;
}

/**
 * A GATT server that implements the lock, for tests, demos or a computer acting as a peripheral. It replies as the
 * firmware does, but stores the count of failed attempts in memory only.
 *
 * ```ts
 * import { LockServer } from 'blueproxy/devices';
 * import { MockTransport } from 'blueproxy/mocks';
 *
 * const lock = new LockServer({ password: 'let me in', onChange: (isOpen) => console.log({ isOpen }) });
 * const { id } = new MockTransport().add(lock);
 * ```
 */
export class LockServer extends GattServer {
  readonly #link: LockLink;
  readonly #openDurationMs: number;
  readonly #onChange: ((isOpen: boolean) => void) | undefined;
  readonly #sharedState: SharedLockState;
  readonly #clients = new Map<Session, Client>();
  /** Serializes the input of all clients. Otherwise concurrent attempts could bypass the lockout. */
  #receiveQueue: Promise<unknown> = Promise.resolve();
  #isOpen = false;
  #temperature = 21;
  #battery = 87;

  /**
   * Creates a closed lock.
   * @param options - The password (1 to 128 bytes of UTF-8) or key (32 bytes), and the lock's behaviour.
   * @throws BleError `invalid-argument` if the secret, `link` or `openFor` is invalid.
   */
  constructor(options: LockServerOptions) {
    const credential = createServerCredential(options);
    const { link = 'bean', openFor = 10_000, onChange } = options;
    if (link !== 'bean' && link !== 'uart') throw createInvalidArgumentError('link must be "bean" or "uart"');
    const write = (packet: Bytes, session: Session): Promise<void> => this.#getOrCreateClient(session).receive(packet);
    // Registering a client when it subscribes ensures that it receives `Closed`, even if it never writes.
    const subscribed = (_: boolean, session: Session): unknown => this.#getOrCreateClient(session);
    const profile: Profile = link === 'bean' ? { beanSerial, battery } : { uartWrite, uartNotify };
    super(
      profile,
      link === 'bean'
        ? { beanSerial: { write, subscribed }, battery: { read: () => this.#battery } }
        : { uartWrite: { write }, uartNotify: { subscribed } },
    );
    this.#link = link;
    this.#openDurationMs = checkRange('openFor', openFor, 0, MAX_TIMER_DELAY_MS);
    this.#onChange = onChange;
    this.#sharedState = { credential, throttle: new Throttle(), open: () => this.#open() };
  }

  /** True while the lock is open. */
  get isOpen(): boolean {
    return this.#isOpen;
  }

  /**
   * Temperature in °C, from -128 to 127. Clients receive it rounded to an integer. Default: 21.
   * @throws BleError `invalid-argument` if set to a value outside that range.
   */
  get temperature(): number {
    return this.#temperature;
  }

  set temperature(celsius: number) {
    this.#temperature = checkRange('temperature', celsius, -128, 127);
  }

  /**
   * Battery level in percent, from 0 to 100, rounded to an integer. Setting it notifies subscribers. Default: 87.
   * @throws BleError `invalid-argument` if set to a value outside that range.
   */
  get battery(): number {
    return this.#battery;
  }

  set battery(percent: number) {
    this.#battery = Math.round(checkRange('battery', percent, 0, 100));
    if (this.#link === 'bean') this.#notify('battery', this.#battery);
  }

  #open(): void {
    // Opening an open lock does not extend the open period.
    if (this.#isOpen) return;
    startBackgroundTimer(() => {
      this.#isOpen = false;
      for (const client of this.#clients.values()) client.sendLine('Closed');
      this.#onChange?.(false);
    }, this.#openDurationMs);
    this.#isOpen = true;
    this.#onChange?.(true);
  }

  /** Sends a notification and, like the firmware, ignores delivery failures. */
  #notify(name: string, value: unknown, to?: Session): void {
    this.update(name, value, { to }).catch(() => {});
  }

  #enqueueReceive(lockSession: LockSession, bytes: Uint8Array): Promise<void> {
    const received = this.#receiveQueue.then(() => lockSession.receive(bytes));
    this.#receiveQueue = received.catch(() => {});
    return received;
  }

  #getOrCreateClient(session: Session): Client {
    let client = this.#clients.get(session);
    if (client) return client;
    client = this.#link === 'bean' ? this.#createBeanClient(session) : this.#createUartClient(session);
    if (!session.signal.aborted) {
      this.#clients.set(session, client);
      session.signal.addEventListener('abort', () => this.#clients.delete(session), { once: true });
    }
    return client;
  }

  #createUartClient(session: Session): Client {
    const sendLine = (line: string): void => {
      for (const packet of splitIntoChunks(codecs.utf8.encode(`${line}\r\n`), PACKET_BYTES)) {
        this.#notify('uartNotify', packet, session);
      }
    };
    const lockSession = new LockSession(this.#sharedState, sendLine);
    return { sendLine, receive: (packet) => this.#enqueueReceive(lockSession, packet) };
  }

  #createBeanClient(session: Session): Client {
    const framing = createBeanFraming();
    let gateEndsAt = performance.now() + SERIAL_GATE_MS;
    const send = (message: BeanMessage): void => {
      for (const packet of framing.encode(message, PACKET_BYTES)) this.#notify('beanSerial', packet, session);
    };
    const sendLine = (line: string): void => {
      if (performance.now() < gateEndsAt) return;
      // The text and its terminator use separate frames, because the original app compares entire frames with "OK" and
      // the other replies.
      for (const text of [line, '\r\n']) send({ id: BEAN_MESSAGE_ID.serial, payload: codecs.utf8.encode(text) });
    };
    const lockSession = new LockSession(this.#sharedState, sendLine);
    const receive = async (packet: Bytes): Promise<void> => {
      for (const { id, payload } of framing.decode(packet)) {
        if (id === BEAN_MESSAGE_ID.serial) await this.#enqueueReceive(lockSession, payload);
        if (id === BEAN_MESSAGE_ID.endGate) gateEndsAt = -Infinity;
        if (id === BEAN_MESSAGE_ID.readTemperature) {
          send({ id: BEAN_MESSAGE_ID.temperature, payload: Uint8Array.of(Math.round(this.#temperature)) });
        }
      }
    };
    return { sendLine, receive };
  }
}
