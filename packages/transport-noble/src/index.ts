export { BlenoTransport, type BlenoTransportOptions } from './bleno/bleno-transport.ts';
export { NobleTransport, type NobleTransportOptions } from './transport/noble-transport.ts';
