import { type Characteristic, codecs, defineCharacteristic } from 'blueproxy';

// Definitions that read a property of `codecs` are wrapped in a function, so that bundlers can remove them if unused.

const BEAN_SERVICE = 'a495ff10-c5b1-4b44-b512-1370f02d74de';
const BEAN_SERIAL = 'a495ff11-c5b1-4b44-b512-1370f02d74de';
const UART_SERVICE = '6e400001-b5a3-f393-e0a9-e50e24dcca9e';

/** The serial service of a lock: the LightBlue Bean's serial transport, or Nordic UART. */
export type LockLink = 'bean' | 'uart';

export const LOCK_SERVICES: readonly string[] = /* @__PURE__ */ Object.freeze([BEAN_SERVICE, UART_SERVICE]);

// `writeCodec` prevents a server from storing the last written value, which would be the password.
export const beanSerial = /* @__PURE__ */ (() =>
  defineCharacteristic({
    service: BEAN_SERVICE,
    uuid: BEAN_SERIAL,
    properties: ['writeWithoutResponse', 'notify'],
    writeCodec: codecs.bytes,
    secret: true,
  }))();

/**
 * `beanSerial` without `secret`, for notifications. Replies are not secret, and replaying a recording requires them.
 */
export const beanReplies = /* @__PURE__ */ defineCharacteristic({
  service: BEAN_SERVICE,
  uuid: BEAN_SERIAL,
  properties: ['notify'],
});

export const uartWrite = /* @__PURE__ */ (() =>
  defineCharacteristic({
    service: UART_SERVICE,
    uuid: '6e400002-b5a3-f393-e0a9-e50e24dcca9e',
    properties: ['write', 'writeWithoutResponse'],
    writeCodec: codecs.bytes,
    secret: true,
  }))();

export const uartNotify = /* @__PURE__ */ defineCharacteristic({
  service: UART_SERVICE,
  uuid: '6e400003-b5a3-f393-e0a9-e50e24dcca9e',
  properties: ['notify'],
});

export const battery: Characteristic<number, 'read' | 'notify'> = /* @__PURE__ */ (() =>
  defineCharacteristic({
    service: 0x180f,
    uuid: 0x2a19,
    properties: ['read', 'notify'],
    codec: codecs.uint8,
  }))();
