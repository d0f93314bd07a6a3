import { BleError, type Channel, type Framing, type Gatt } from 'blueproxy';
import { NO_DEADLINE } from '../call-helpers.ts';
import { BEAN_MESSAGE_ID, type BeanMessage, createBeanFraming, splitIntoChunks } from './bean-framing.ts';
import { LOCK_SERVICES, type LockLink, beanReplies, beanSerial, uartNotify, uartWrite } from './profile.ts';

/** A line of text from the lock. */
export interface Line {
  text: string;
  /** The line's zero-based index within the connection, used to order replies. */
  index: number;
}

/** A line from the sketch, or a response from the Bean's Bluetooth controller. */
export type IncomingMessage = Line | BeanMessage;
export type LockChannel = Channel<BeanMessage, IncomingMessage>;

const MAX_LINE_BYTES = 128;
const CR = 0x0d;
const LF = 0x0a;

export const isLine = (message: IncomingMessage): message is Line => 'text' in message;

/**
 * Splits a byte stream into lines, and drops empty and oversized ones. CR and LF each terminate a line, because the
 * Bean sends them in separate frames and either may be lost.
 */
function createLineDecoder(): { decode: (bytes: Uint8Array) => Line[]; reset: () => void } {
  let text = '';
  let lineIndex = 0;
  const decode = (bytes: Uint8Array): Line[] => {
    const lines: Line[] = [];
    for (const byte of bytes) {
      if (byte === CR || byte === LF) {
        if (text !== '' && text.length <= MAX_LINE_BYTES) lines.push({ text, index: lineIndex++ });
        text = '';
      } else if (text.length <= MAX_LINE_BYTES) {
        text += String.fromCharCode(byte);
      }
    }
    return lines;
  };
  const reset = (): void => {
    text = '';
  };
  return { decode, reset };
}

export function createBeanLineFraming(): Framing<BeanMessage, IncomingMessage> {
  const { encode, decode } = createBeanFraming();
  const { decode: decodeLines, reset } = createLineDecoder();
  return {
    encode,
    reset,
    decode: (packet) =>
      [...decode(packet)].flatMap<IncomingMessage>((frame) =>
        frame.id === BEAN_MESSAGE_ID.serial ? decodeLines(frame.payload) : frame,
      ),
  };
}

export function createUartLineFraming(): Framing<BeanMessage, IncomingMessage> {
  return { encode: ({ payload }, packetSize) => splitIntoChunks(payload, packetSize), ...createLineDecoder() };
}

export function createLockChannel(gatt: Gatt, link: LockLink): LockChannel {
  return link === 'bean'
    ? gatt.channel({ write: beanSerial, notify: beanReplies, framing: createBeanLineFraming })
    : gatt.channel({ write: uartWrite, notify: uartNotify, framing: createUartLineFraming });
}

/**
 * Determines which serial service the device has.
 * @throws BleError `service-not-found` if it has neither.
 */
export async function detectLockLink(gatt: Gatt): Promise<LockLink> {
  if (await gatt.has(beanSerial, NO_DEADLINE)) return 'bean';
  if (await gatt.has(uartWrite, NO_DEADLINE)) return 'uart';
  const services = (await gatt.discover(NO_DEADLINE)).map(({ uuid }) => uuid).join(', ') || 'none';
  const expected = `Bean serial (${LOCK_SERVICES[0]}) or Nordic UART (${LOCK_SERVICES[1]})`;
  throw new BleError(
    'service-not-found',
    `The device is not a lock: expected ${expected}, found services: ${services}`,
  );
}
