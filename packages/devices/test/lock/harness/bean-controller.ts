import { type Bytes, GattServer } from 'blueproxy';
import { BEAN_MESSAGE_ID, type BeanMessage, createBeanFraming } from '../../../src/lock/bean-framing.ts';
import { battery, beanSerial } from '../../../src/lock/profile.ts';

/** Simulates the Bean's Bluetooth controller for one client at a time. Its serial gate opens only on `endGate`. */
export class BeanController extends GattServer {
  temperature = 21;
  /** All messages received from clients, across connections. */
  readonly received: BeanMessage[] = [];
  /** Maps each outgoing packet to the packets that are actually sent, for fault injection. */
  interceptPacket = (packet: Uint8Array): Uint8Array[] => [packet];
  /** Called with the serial data that the client sends to the sketch. */
  onSerialData = (_bytes: Uint8Array): void => {};
  #framing = createBeanFraming(1);
  #isGateOpen = false;
  #session: unknown;

  constructor() {
    super(
      { beanSerial, battery },
      { beanSerial: { write: (packet, session) => this.#receive(packet, session) }, battery: { value: 50 } },
    );
  }

  /** Sends the sketch's serial output to the client, if the gate is open. */
  sendSerialData(bytes: Uint8Array): void {
    if (this.#isGateOpen) this.send({ id: BEAN_MESSAGE_ID.serial, payload: bytes });
  }

  send(message: BeanMessage): void {
    for (const packet of [...this.#framing.encode(message, 20)].flatMap(this.interceptPacket)) {
      this.update('beanSerial', packet).catch(() => {});
    }
  }

  #receive(packet: Bytes, session: { signal: AbortSignal }): void {
    if (session !== this.#session) {
      this.#session = session;
      this.#framing = createBeanFraming(1);
      session.signal.addEventListener('abort', () => (this.#isGateOpen = false));
    }
    for (const message of this.#framing.decode(packet)) {
      this.received.push(message);
      if (message.id === BEAN_MESSAGE_ID.endGate) this.#isGateOpen = true;
      if (message.id === BEAN_MESSAGE_ID.serial && this.#isGateOpen) this.onSerialData(message.payload);
      if (message.id === BEAN_MESSAGE_ID.readTemperature) {
        this.send({ id: BEAN_MESSAGE_ID.temperature, payload: Uint8Array.of(this.temperature) });
      }
    }
  }
}
