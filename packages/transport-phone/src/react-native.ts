export type { BleManagerLike } from './manager/library.ts';
export type { BlePlxLike } from './plx/library.ts';
export { BleManagerTransport, BlePlxTransport } from './react-native/transports.ts';
export type { PhoneOptions } from './shared/phone-transport.ts';
